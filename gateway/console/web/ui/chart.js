// A line chart of the last minutes. The legend shows the newest values, or those under the pointer.

import { h, patch, svg } from "./dom.js";

export const WINDOW_S = 120;
const WIDTH = 600;
const HEIGHT = 100;

/**
 * @typedef {object} Series
 * @property {string} name
 * @property {"first" | "second" | "alarm"} colour
 * @property {(sample: Sample) => number | null} value null leaves a gap
 * @property {boolean} [isFaint]
 * @property {string} [gapText] for the legend, in a gap
 *
 * @typedef {object} ChartSpec
 * @property {string} title
 * @property {Series[]} series
 * @property {(value: number) => string} format
 * @property {(peak: number) => Axis} axis
 *
 * @typedef {object} Axis
 * @property {number} top
 * @property {number} middle
 * @property {(value: number) => number} height from 0 to 1
 */

/**
 * @param {number} peak
 * @param {number} unit
 * @param {number[]} steps round multiples of the unit, of which the last is above any peak
 * @returns {Axis}
 */
function linearAxis(peak, unit, steps) {
  const top = unit * (steps.find((step) => step * unit >= peak) ?? 1);
  return { top, middle: top / 2, height: (value) => value / top };
}

/** @param {number} peak */
export function decimalAxis(peak) {
  return linearAxis(peak, 10 ** Math.floor(Math.log10(Math.max(peak, 10))), [1, 2, 3, 4, 6, 8, 10]);
}

/** @param {number} peak */
export function binaryAxis(peak) {
  return linearAxis(peak, 2 ** Math.floor(Math.log2(Math.max(peak, 1024))), [1, 1.5, 2]);
}

/**
 * Four decades, so that one slow request does not flatten the rest.
 * @param {number} peak
 * @returns {Axis}
 */
export function logarithmicAxis(peak) {
  const top = 10 ** Math.ceil(Math.log10(Math.max(peak, 100_000)));
  return {
    top,
    middle: top / 100,
    height: (value) => Math.max(0, 1 + Math.log10(value / top) / 4),
  };
}

/**
 * The series as runs of "x,y" points, with a new run after each gap.
 * @param {Series} series
 * @param {Sample[]} samples
 * @param {(sample: Sample) => number} x
 * @param {Axis} axis
 */
function runsOf(series, samples, x, axis) {
  /** @type {[number, number][][]} */
  const runs = [[]];
  for (const sample of samples) {
    const value = series.value(sample);
    if (value === null) runs.push([]);
    else runs[runs.length - 1].push([x(sample), HEIGHT * (1 - axis.height(value))]);
  }
  return runs.filter((run) => run.length > 0);
}

/**
 * @param {Series} series
 * @param {[number, number][][]} runs
 */
function drawSeries({ colour, isFaint }, runs) {
  /** @type {(run: [number, number][]) => string} */
  const points = (run) => run.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ");
  const line = runs.map((run) => `M${points(run)}h0`).join(""); // h0 makes a lone point a dot
  const area = runs.map((run) => `M${run[0][0]},${HEIGHT} ${points(run)}V${HEIGHT}z`).join("");
  return svg(
    "g",
    { class: `series ${colour}${isFaint ? " faint" : ""}` },
    svg("path", { class: "area", d: area }),
    svg("path", { class: "line", d: line }),
  );
}

/**
 * @param {ChartSpec} spec
 * @param {Sample | undefined} sample
 */
function drawLegend({ series, format }, sample) {
  return series.map(({ name, colour, isFaint, value, gapText = "–" }) => {
    const shown = sample ? value(sample) : null;
    return h(
      "li",
      { class: `series ${colour}${isFaint ? " faint" : ""}` },
      h("span", {}, name),
      h("strong", {}, shown === null ? gapText : format(shown)),
    );
  });
}

/** @param {ChartSpec} spec */
export function chart(spec) {
  /** @type {Sample[]} */
  let samples = [];
  /** @type {number | null} */
  let pointerX = null;
  const legend = h("ul", { class: "legend" });
  const plot = h("div", { class: "plot" });
  const moment = h("small");

  const draw = () => {
    const newest = samples.at(-1);
    /** @param {Sample} sample */
    const x = (sample) => WIDTH * (1 - ((newest?.time ?? 0) - sample.time) / (1000 * WINDOW_S));
    const values = spec.series.flatMap(({ value }) => samples.map((each) => value(each) ?? 0));
    const axis = spec.axis(Math.max(0, ...values));
    const pointed = samples.find((sample) => pointerX !== null && x(sample) >= pointerX);

    patch(legend, drawLegend(spec, pointed ?? newest));
    patch(moment, pointed && new Date(pointed.time).toLocaleTimeString());
    patch(
      plot,
      h("small", {}, spec.format(axis.top)),
      h("small", {}, spec.format(axis.middle)),
      svg(
        "svg",
        { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
        svg("path", {
          class: "grid",
          d: `M0,0H${WIDTH}M0,${HEIGHT / 2}H${WIDTH}M0,${HEIGHT}H${WIDTH}`,
        }),
        spec.series.map((series) => drawSeries(series, runsOf(series, samples, x, axis))),
        pointed && svg("path", { class: "cursor", d: `M${x(pointed)},0V${HEIGHT}` }),
      ),
    );
  };

  plot.onpointermove = (event) => {
    const box = plot.getBoundingClientRect();
    pointerX = (WIDTH * (event.clientX - box.left)) / box.width;
    draw();
  };
  plot.onpointerleave = () => {
    pointerX = null;
    draw();
  };
  const caption = h("figcaption", {}, h("h3", {}, spec.title), moment);
  return {
    element: h("figure", { class: "card chart" }, caption, legend, plot),
    /** @param {Sample[]} newer */
    show(newer) {
      samples = newer;
      draw();
    },
  };
}
