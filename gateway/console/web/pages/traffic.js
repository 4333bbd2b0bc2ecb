// The charts of the overview.

import { adminGet } from "../api/admin.js";
import { binaryAxis, chart, decimalAxis, logarithmicAxis, WINDOW_S } from "../ui/chart.js";
import { h } from "../ui/dom.js";
import { latency, number, size } from "../ui/format.js";

/**
 * @param {"reads" | "writes"} kind
 * @param {"p50_us" | "p99_us"} quantile
 * @returns {(sample: Sample) => number | null}
 */
function latencyOf(kind, quantile) {
  return (sample) => (sample[kind].per_s > 0 ? sample[kind][quantile] : null);
}

/** @type {import("../ui/chart.js").ChartSpec[]} */
const CHARTS = [
  {
    title: "Throughput",
    format: (bytes) => `${size(bytes)}/s`,
    axis: binaryAxis,
    series: [
      { name: "Out", colour: "first", value: (sample) => sample.sent_bytes_per_s },
      { name: "In", colour: "second", value: (sample) => sample.received_bytes_per_s },
    ],
  },
  {
    title: "Requests",
    format: (rate) => `${number(rate)}/s`,
    axis: decimalAxis,
    series: [
      { name: "Reads", colour: "first", value: (sample) => sample.reads.per_s },
      { name: "Writes", colour: "second", value: (sample) => sample.writes.per_s },
      {
        name: "Failed",
        colour: "alarm",
        value: (sample) => sample.failures_per_s || null,
        gapText: "none",
      },
    ],
  },
  {
    title: "Latency",
    format: latency,
    axis: logarithmicAxis,
    series: [
      { name: "Read", colour: "first", value: latencyOf("reads", "p50_us") },
      { name: "p99", colour: "first", value: latencyOf("reads", "p99_us"), isFaint: true },
      { name: "Write", colour: "second", value: latencyOf("writes", "p50_us") },
      { name: "p99", colour: "second", value: latencyOf("writes", "p99_us"), isFaint: true },
    ],
  },
];

/** @param {AbortSignal} signal */
export function trafficCharts(signal) {
  const charts = CHARTS.map(chart);
  return {
    element: h(
      "div",
      { class: "charts" },
      charts.map(({ element }) => element),
    ),
    async refresh() {
      const query = { seconds: String(WINDOW_S) };
      const { samples } = await adminGet("traffic", { query, signal });
      for (const each of charts) each.show(samples);
    },
  };
}
