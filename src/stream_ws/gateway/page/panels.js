// The figures at the top, and the lists of what has happened lately.

import { byId, clipped, duration, element, number, timeOfDay } from "./dom.js";

const SHOWN_INCIDENTS = 5;

export function drawFigures({ figures, now }) {
  const cap = figures.max_channels;
  const aboveCap = figures.channels_above_cap ? `, ${number(figures.channels_above_cap)} still above` : "";
  const tiles = [
    ["Clients", number(figures.clients), `load ${number(figures.load, 2)}`],
    ["Channels", number(figures.channels), `lower bound ${number(figures.lower_bound)}`],
  ];
  // The other figures come from the table, which the Faust engine does not keep.
  if (figures.policy) {
    const lease = figures.lease ? `lease ${duration(figures.lease * now.slot_seconds)}` : "no lease";
    tiles.push(
      ["Cap", cap === null ? "none" : number(cap), `${number(figures.turned_away)} turned away${aboveCap}`],
      ["Objective", number(figures.objective, 3), `policy ${figures.policy}`],
      ["Moves", number(figures.reallocations), `in ${number(figures.rounds)} rounds`],
      ["Expired", number(figures.expired), lease],
    );
  }
  const tile = ([label, value, hint]) =>
    element("div", "", element("dt", "", label), element("dd", "value", value), element("dd", "hint", hint));
  byId("figures").replaceChildren(...tiles.map(tile));
}

export function drawIncidents(overview) {
  for (const kind of ["moves", "refusals", "expiries"]) {
    const items = overview[kind].slice(0, SHOWN_INCIDENTS).map(incidentItem);
    byId(kind).replaceChildren(...(items.length ? items : [element("li", "hint", "None since the gateway started.")]));
  }
}

function incidentItem({ time, client, detail }) {
  const name = clipped("span", "name", client ?? "(no client)");
  return element("li", "", element("time", "", timeOfDay(time)), name, clipped("span", "detail", detail));
}
