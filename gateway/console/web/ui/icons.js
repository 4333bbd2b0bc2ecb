import { svg } from "./dom.js";

const CIRCLE = "M12 3a9 9 0 1 0 0 18 9 9 0 0 0 0-18z";

const PATHS = {
  overview: "M3 12h4l3-8 4 16 3-8h4",
  hardware: "M4 4h16v7H4zM4 13h16v7H4zM8 7.5h.01M8 16.5h.01",
  jobs: "M20 11a8 8 0 0 0-14.5-4M4 4v4h4M4 13a8 8 0 0 0 14.5 4M20 20v-4h-4",
  bucket: "M4 7c0-4 16-4 16 0s-16 4-16 0l2 11c.5 3.3 11.5 3.3 12 0l2-11",
  key: "M8 11a4.5 4.5 0 1 0 0 9 4.5 4.5 0 0 0 0-9zM11.5 12.5 20 4M17 7l3 3M14 10l2 2",
  priority: "M4 6h16M4 12h10M4 18h5",
  settings: "M4 7h9M17 7h3M4 17h3M11 17h9M15 4v6M9 14v6",
  folder: "M3 5h6l2 3h10v11H3z",
  file: "M6 3h8l4 4v14H6zM14 3v4h4",
  upload: "M12 16V4M7 9l5-5 5 5M4 20h16",
  download: "M12 4v12M7 11l5 5 5-5M4 20h16",
  share: "M9 15l6-6M11 6l1.5-1.5a4.5 4.5 0 0 1 7 7L18 13M13 18l-1.5 1.5a4.5 4.5 0 0 1-7-7L6 11",
  trash: "M4 7h16M9 7V4h6v3M6 7l1 13h10l1-13",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  restore: "M4 13a8 8 0 1 0 2.5-7L4 8.5M4 4v4.5h4.5",
  edit: "M4 20l1-4L16 5l3 3L8 19zM14 7l3 3",
  send: "M21 3 3 10l7 4 4 7zM10 14 21 3",
  plus: "M12 5v14M5 12h14",
  close: "M6 6l12 12M18 6 6 18",
  theme: `${CIRCLE}M12 3v18M12 8l7.5 0M12 12h9M12 16h7.5`,
  leave: "M10 4H4v16h6M15 8l4 4-4 4M9 12h10",
  good: `${CIRCLE}M8 12.5l3 3 5-6`,
  warn: "M12 3 2 20h20zM12 10v4M12 17h.01",
  bad: `${CIRCLE}M9 9l6 6M15 9l-6 6`,
};

/** @typedef {keyof typeof PATHS} IconName */

/** @param {IconName} name */
export function icon(name) {
  const attributes = { class: "icon", viewBox: "0 0 24 24", "aria-hidden": "true" };
  return svg("svg", attributes, svg("path", { d: PATHS[name] }));
}
