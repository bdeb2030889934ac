// A puck that moves while a command is held, and stands still at any other time.
import { ARROW, headings } from "./classes.js";
import { $, setText, svg } from "./dom.js";

const [WIDTH, HEIGHT] = [180, 100];
const SPEED = 12; // units a second: slow, since a command outlasts the imagery by a second or two
const MARGIN = 12;
const CATCH = 6;
const TRAIL = 120;

const ring = svg("circle", { class: "ring", r: 9 });
const trail = svg("path", { class: "trail" });
const arrow = svg("path", { d: ARROW });
const puck = svg("g", { class: "puck" }, svg("circle", { r: 6 }), arrow);
$("game").append(svg("rect", { class: "field", width: WIDTH, height: HEIGHT, rx: 3 }), trail, ring, puck);

let game = null;

const wrap = (value, size) => ((value % size) + size) % size;

// The field wraps round, so that a single command is enough to get anywhere on its line.
function moved([x, y], degrees, distance) {
  const angle = (degrees * Math.PI) / 180;
  return [wrap(x + distance * Math.cos(angle), WIDTH), wrap(y + distance * Math.sin(angle), HEIGHT)];
}

/** Somewhere that one of the person's commands leads to, clear of the edges if possible. */
function nextTarget() {
  const options = [...game.headings.values()].flatMap((degrees) =>
    [30, 40, 50, 60].map((distance) => moved(game.place, degrees, distance)));
  const inside = ([x, y]) => Math.min(x, y, WIDTH - x, HEIGHT - y) >= MARGIN;
  const near = ([x, y]) => Math.hypot(x - game.place[0], y - game.place[1]) <= 60.5;
  const pool = [options.filter((p) => inside(p) && near(p)), options.filter(inside), options]
    .find((list) => list.length);
  return pool[Math.floor(Math.random() * pool.length)];
}

/** Moves the puck by the command held since the last call, so it stops when frames do. */
export function steer(command, classes) {
  const key = JSON.stringify(classes);
  if (game?.key !== key) {
    game = { key, headings: headings(classes), place: [WIDTH / 2, HEIGHT / 2], path: [], score: 0 };
    game.target = game.headings.size ? nextTarget() : null;
  }
  const now = performance.now();
  if (game.degrees != null) {
    const from = game.place;
    game.place = moved(from, game.degrees, (SPEED * Math.min(now - game.time, 200)) / 1000);
    const wrapped = Math.hypot(game.place[0] - from[0], game.place[1] - from[1]) > MARGIN;
    if (!wrapped) game.path = [...game.path.slice(-TRAIL), `M${from}L${game.place}`];
  }
  Object.assign(game, { time: now, degrees: game.headings.get(command) });
  if (game.target && Math.hypot(...game.place.map((v, axis) => v - game.target[axis])) < CATCH) {
    Object.assign(game, { score: game.score + 1, target: nextTarget() });
  }
  const moving = game.degrees != null;
  puck.setAttribute("transform", `translate(${game.place})`);
  puck.classList.toggle("moving", moving);
  arrow.setAttribute("transform", `rotate(${game.degrees ?? 0}) scale(${moving ? 0.4 : 0}) translate(-12 -12)`);
  ring.setAttribute("transform", game.target ? `translate(${game.target})` : "scale(0)");
  trail.setAttribute("d", game.path.join(""));
  setText($("score"), game.score);
}
