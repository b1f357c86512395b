// The grid of channels and slots. It shows one page of channels, so its cost does not grow with the pool.

import { byId, duration, element, freshCanvas, number, themeColour } from "./dom.js";

const CHANNELS_PER_PAGE = 12;
const CELL_PIXELS = 66;

function hueOf(name) {
  let hash = 0;
  for (const character of name) hash = (hash * 31 + character.codePointAt(0)) % 1000003;
  return (hash * 137.5) % 360; // The golden angle keeps similar names far apart in colour.
}

export class Grid {
  #firstChannel = 0;
  #channelCount = 0;
  chosenClient = null;

  /** `onChange` asks for new data. `onChoose` gets the client of a cell that was clicked. */
  constructor(onChange, onChoose) {
    this.onChange = onChange;
    byId("earlier-channels").onclick = () => this.showChannel(this.#firstChannel - CHANNELS_PER_PAGE);
    byId("later-channels").onclick = () => this.showChannel(this.#firstChannel + CHANNELS_PER_PAGE);
    byId("fills").onclick = (click) => this.showChannel((click.offsetX / click.target.clientWidth) * this.#channelCount);
    // The cells are replaced too often for a click, which needs the same cell from press to release.
    byId("grid").onpointerup = ({ target }) => {
      const cell = target.closest(".sender");
      if (cell) onChoose(cell.title);
    };
  }

  /** The part of the grid to ask the gateway for. */
  get query() {
    const width = document.body.clientWidth - (innerWidth > 800 ? 200 : 110);
    const slots = Math.max(Math.floor(width / CELL_PIXELS), 3);
    return { first_channel: this.#firstChannel, channels: CHANNELS_PER_PAGE, slots };
  }

  showChannel(channel) {
    this.#firstChannel = Math.floor(Math.max(channel, 0) / CHANNELS_PER_PAGE) * CHANNELS_PER_PAGE;
    this.onChange();
  }

  draw({ figures, now, fills, rows }) {
    const cap = figures.max_channels;
    const highestBusy = rows.findLast((row) => row.senders.some((sender) => sender !== null))?.channel ?? 0;
    // The idle channels below a cap are shown as far as the page goes, since they are the room that is left.
    const idleBelowCap = Math.min(cap ?? 0, Math.ceil(Math.max(fills.length, 1) / CHANNELS_PER_PAGE) * CHANNELS_PER_PAGE);
    this.#channelCount = Math.max(fills.length, highestBusy + 1, idleBelowCap);
    if (this.#firstChannel >= this.#channelCount) return this.showChannel(this.#channelCount - 1);

    const shown = rows.filter((row) => row.channel < this.#channelCount);
    const slots = rows[0].senders.length;
    const body = element("tbody", "");
    for (const row of shown) {
      body.append(this.#row(row));
      if (row.channel + 1 === cap) body.append(capRow(cap, slots));
    }
    byId("grid").replaceChildren(headRow(slots), body);
    byId("clock").textContent = `slot ${now.slot}, ${duration(now.slot_seconds)} each, on the ${now.clock} clock`;
    this.#drawPager(shown.length, fills, cap);
  }

  #row({ channel, clients, fill, senders, bridges }) {
    const share = `${Math.round(fill * 100)}%`;
    const bar = element("span", "bar");
    bar.style.setProperty("--fill", share);
    const label = element("div", "channel", element("b", "", channel), bar, element("span", "share", share));
    label.title = `Channel ${channel} has ${number(clients)} of the clients, who fill ${share} of its slots.`;
    const cells = senders.map((client, position) => this.#cell(client, bridges.includes(position)));
    return element("tr", "", element("th", "", label), ...cells);
  }

  #cell(client, isBridge) {
    if (client === null) return element("td", "");
    const cell = element("td", "sender name", element("bdi", "", client));
    cell.title = client;
    cell.style.setProperty("--hue", hueOf(client));
    cell.classList.toggle("bridge", isBridge);
    cell.classList.toggle("chosen", client === this.chosenClient);
    return cell;
  }

  #drawPager(shownCount, fills, cap) {
    const end = this.#firstChannel + shownCount;
    byId("pager").hidden = byId("fills").hidden = this.#channelCount <= CHANNELS_PER_PAGE;
    byId("shown-channels").textContent = `channels ${this.#firstChannel} to ${end - 1} of ${number(this.#channelCount)}`;
    byId("earlier-channels").disabled = this.#firstChannel === 0;
    byId("later-channels").disabled = end >= this.#channelCount;
    if (byId("fills").hidden) return;

    const { pen, width, height } = freshCanvas(byId("fills"));
    const step = width / this.#channelCount;
    const barWidth = step > 4 ? step - 1 : step;
    const [inView, outOfView, aboveCap] = ["--accent", "--line", "--bad"].map(themeColour);
    fills.forEach((fill, channel) => {
      const isInView = channel >= this.#firstChannel && channel < end;
      pen.fillStyle = isInView ? inView : cap !== null && channel >= cap ? aboveCap : outOfView;
      pen.fillRect(channel * step, height * (1 - fill), barWidth, height * fill);
    });
  }
}

function headRow(slots) {
  const later = Array.from({ length: slots - 1 }, (_, step) => element("th", "", `+${step + 1}`));
  const row = element("tr", "", element("th", "", "channel, fill"), element("th", "now", "now"), ...later);
  return element("thead", "", row);
}

function capRow(cap, slots) {
  const cell = element("td", "cap", `cap of ${number(cap)}`);
  cell.colSpan = slots + 1;
  return element("tr", "", cell);
}
