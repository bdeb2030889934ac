// The head map: each electrode's quality, as a shape and a colour.
import { $, html, redraw, setText, svg } from "./dom.js";
import { on } from "./link.js";

const HEAD = 102; // the radius that electrodes may fill, in the drawing's units
const LISTED = 6;
const QUALITIES = {
  good: { word: "Good", path: "M0-1a1 1 0 1 0 .01 0z" },
  flat: { word: "Flat", path: "M-1-.62h2v1.24h-2z", advice: "Check the lead and its plug." },
  noisy: { word: "Noisy", path: "M0-1.3 1.3 0 0 1.3-1.3 0z", advice: "Add gel, part the hair, relax the jaw." },
  hum: { word: "Hum", path: "M-.9-.9h1.8v1.8h-1.8z", advice: "Check contact and ground; move mains cables away." },
};
// Faults of the whole cap. They are drawn as flat electrodes, and get one notice.
const CAP_FAULTS = {
  no_eeg: { word: "No EEG", advice: "Only the amplifier's noise comes. Check that the cap is on and plugged in." },
  frozen: { word: "Frozen", advice: "The same samples come again and again. Restart the amplifier and its program." },
};

function mark(quality, scale = 1) {
  const look = quality in CAP_FAULTS ? "flat" : quality;
  return svg("path", { class: `mark ${look}`, d: (QUALITIES[look] ?? QUALITIES.good).path,
    transform: `scale(${scale})` });
}

const chip = (quality, text) =>
  html("span", {}, svg("svg", { viewBox: "-1.4 -1.4 2.8 2.8", role: "img", "aria-label": quality },
    mark(quality)), text);

function electrodes(placed) {
  // A cap that covers only the crown is spread out, so that its labels can be read.
  const reach = Math.max(0.66, ...placed.map(({ position }) => Math.hypot(...position)));
  const points = placed.map(({ position: [x, y] }) => [x, -y].map((v) => (v * HEAD) / reach));
  const gaps = points.flatMap((a, i) => points.slice(i + 1).map((b) => Math.hypot(a[0] - b[0], a[1] - b[1])));
  const radius = Math.max(3, Math.min(13, ...gaps.map((gap) => 0.49 * gap)));
  return placed.map(({ name, quality }, index) =>
    svg("g", { transform: `translate(${points[index]})` },
      svg("title", {}, `${name}: ${quality}`), mark(quality, radius),
      svg("text", { "font-size": radius * Math.min(0.95, 2.5 / name.length) }, name)));
}

const outline = () =>
  svg("path", { class: "outline",
    d: "M0-112a112 112 0 1 0 .01 0zM-13-111 0-127 13-111M-111-18c-14-4-14 40 0 36M111-18c14-4 14 40 0 36" });

function faults(channels) {
  const whole = CAP_FAULTS[channels[0]?.quality];
  if (whole) return [html("li", { class: "notice bad" }, html("strong", {}, `${whole.word}. `), whole.advice)];
  return Object.entries(QUALITIES).map(([quality, { word, advice }]) => {
    const names = channels.filter((channel) => channel.quality === quality).map(({ name }) => name);
    if (!advice || !names.length) return null;
    const more = names.length > LISTED ? ` and ${names.length - LISTED} more` : "";
    return html("li", { class: "notice bad" },
      html("strong", {}, `${word}: ${names.slice(0, LISTED).join(", ")}${more}. `), advice);
  });
}

$("legend").append(...Object.entries(QUALITIES).map(([quality, { word }]) => chip(quality, word)));

on("source quality", ({ source, quality }) => {
  const channels = (source?.channels ?? [])
    .map((channel, index) => ({ ...channel, quality: quality?.[index] ?? "unknown" }))
    .filter(({ kind }) => kind !== "other");
  const good = channels.filter((channel) => channel.quality === "good").length;
  setText($("quality-summary"),
    !source ? "Not connected" : source.trouble ? "No signal" : !quality ? "Measuring…"
      : good === channels.length ? `All ${good} are good` : `${good} of ${channels.length} are good`);
  redraw($("head"), channels, () => [outline(), ...electrodes(channels.filter((c) => c.position))]);
  redraw($("unplaced"), channels, () =>
    channels.filter((c) => !c.position).map((c) => chip(c.quality, c.name)));
  redraw($("faults"), channels, faults);
});
