// A chart of a few figures over time. The gateway keeps no history, so it starts when the page is opened.

import { byId, element, freshCanvas, number, themeColour, timeOfDay } from "./dom.js";

const LONGEST_SECONDS = 600;
const SHORTEST_SECONDS = 20;
const GAP_SECONDS = 4; // A line is broken where no sample came for this long.
const MARGIN = { left: 42, right: 4, top: 8, bottom: 20 };

export class Chart {
  #samples = [];

  /** Each of `series` has a `label`, the `figure` that it shows, a `colour`, and may be `dashed`. */
  constructor(name, series, { digits, leastRange }) {
    Object.assign(this, { canvas: byId(`${name}-chart`), legend: byId(`${name}-legend`), series, digits, leastRange });
  }

  clear() {
    this.#samples = [];
  }

  add(time, figures) {
    this.#samples.push({ time, values: this.series.map(({ figure }) => figures[figure] ?? null) });
    while (this.#samples[0].time < time - LONGEST_SECONDS) this.#samples.shift();
    this.#drawLegend();
    this.#drawLines();
  }

  #drawLegend() {
    const latest = this.#samples.at(-1).values;
    const entries = this.series.flatMap(({ label, colour }, index) => {
      if (latest[index] === null) return [];
      const entry = element("span", "", `${label} ${number(latest[index], this.digits)}`);
      entry.style.setProperty("--series", `var(${colour})`);
      return [entry];
    });
    this.legend.replaceChildren(...entries);
  }

  #drawLines() {
    const { pen, width, height } = freshCanvas(this.canvas);
    const values = this.#samples.flatMap((sample) => sample.values).filter((value) => value !== null);
    if (values.length === 0) return;
    const [low, high] = this.#range(Math.min(...values), Math.max(...values));
    const end = this.#samples.at(-1).time;
    const start = Math.min(this.#samples[0].time, end - SHORTEST_SECONDS);
    const x = (time) => MARGIN.left + ((time - start) / (end - start)) * (width - MARGIN.left - MARGIN.right);
    const y = (value) => MARGIN.top + ((high - value) / (high - low)) * (height - MARGIN.top - MARGIN.bottom);

    pen.font = "11px system-ui, sans-serif";
    pen.textBaseline = "middle";
    pen.textAlign = "right";
    for (const value of [low, (low + high) / 2, high]) {
      pen.fillStyle = themeColour("--line");
      pen.fillRect(x(start), y(value), x(end) - x(start), 1);
      pen.fillStyle = themeColour("--muted");
      pen.fillText(number(value, this.digits), MARGIN.left - 6, y(value));
    }
    pen.fillText(timeOfDay(end), x(end), height - 6);
    pen.textAlign = "left";
    pen.fillText(timeOfDay(start), x(start), height - 6);
    this.series.forEach((series, index) => this.#drawLine(pen, series, index, x, y));
  }

  /** A range around the values whose ends and middle are all round numbers. */
  #range(lowest, highest) {
    const unit = this.leastRange / 2;
    const low = Math.max(Math.ceil(lowest / unit) - 1, 0) * unit;
    const steps = Math.max(Math.ceil((highest - low) / this.leastRange), 1);
    return [low, low + steps * this.leastRange];
  }

  #drawLine(pen, { colour, dashed }, index, x, y) {
    pen.strokeStyle = themeColour(colour);
    pen.lineWidth = 2;
    pen.setLineDash(dashed ? [5, 4] : []);
    pen.beginPath();
    let previous = null;
    for (const { time, values } of this.#samples) {
      const value = values[index];
      if (value !== null && previous && time - previous.time < GAP_SECONDS) {
        pen.lineTo(x(time), y(previous.value));
        pen.lineTo(x(time), y(value));
      } else if (value !== null) {
        pen.moveTo(x(time), y(value));
      }
      previous = value === null ? null : { time, value };
    }
    pen.stroke();
  }
}
