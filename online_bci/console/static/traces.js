// The live traces.
import { $, colour, setText } from "./dom.js";
import { on } from "./link.js";

const SHOWN_S = 5;
const ROW_UV = 100; // from one trace to the next
const MIN_ROW_REM = 1.15;

const canvas = $("traces");
let points = []; // one array of channels for each moment, oldest first

on("source", ({ source }) => {
  points = [];
  setText($("trace-scale"), source ? `${SHOWN_S} s across, ${ROW_UV} µV between rows` : "");
});

on("traces", ({ traces, source, quality }) => {
  if (!source) return;
  const capacity = Math.round(SHOWN_S * traces.rate_hz);
  points = points.concat(traces.points).slice(-capacity);
  const rows = source.channels.map((channel, column) => ({ ...channel, column }))
    .filter(({ kind }) => kind !== "other");

  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const box = $("trace-box");
  const width = box.clientWidth;
  const height = Math.max(box.clientHeight, Math.ceil(rows.length * MIN_ROW_REM * rem));
  const [across, down] = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
    canvas.style.height = `${height}px`;
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  pen.font = `${0.85 * rem}px ${getComputedStyle(canvas).fontFamily}`;
  pen.textBaseline = "middle";

  const [left, pitch] = [5.2 * rem, height / rows.length];
  const [good, soft, bad] = ["good", "soft", "bad"].map(colour);
  const step = (width - left) / capacity;
  const start = width - points.length * step;
  rows.forEach(({ name, kind, column }, row) => {
    const middle = (row + 0.5) * pitch;
    if (middle < box.scrollTop - pitch || middle > box.scrollTop + box.clientHeight + pitch) return;
    const faulty = quality && quality[column] !== "good";
    pen.fillStyle = faulty ? bad : soft;
    pen.fillText(faulty ? `${name} !` : name, 0, middle, left - 0.4 * rem);
    pen.strokeStyle = faulty ? bad : kind === "eog" ? soft : good;
    pen.beginPath();
    points.forEach((values, index) => {
      // One wild channel must not paint over its neighbours.
      const rise = Math.max(-1, Math.min(1, values[column] / ROW_UV));
      pen.lineTo(start + index * step, middle - rise * pitch);
    });
    pen.stroke();
  });
});
