// `npm install` once; `python scripts/dev.py lint` then runs ESLint too.
import js from "@eslint/js";
import html from "eslint-plugin-html";
import globals from "globals";

// The files of the first release, which is older than these rules. Add none.
const UNCHECKED = [
  "online_bci/console/static/calibrate.js",
  "online_bci/console/static/classes.js",
  "online_bci/console/static/connect.js",
  "online_bci/console/static/dom.js",
  "online_bci/console/static/game.js",
  "online_bci/console/static/head.js",
  "online_bci/console/static/link.js",
  "online_bci/console/static/main.js",
  "online_bci/console/static/record.js",
  "online_bci/console/static/stage.js",
  "online_bci/console/static/traces.js",
  "online_bci/console/static/use.js",
  "scripts/examples/node/subscriber.mjs",
];

export default [
  { ignores: [...UNCHECKED, ".venv/", "build/", "dist/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.browser },
    rules: { eqeqeq: ["error", "smart"], "no-var": "error" },
  },
  { files: ["scripts/examples/**/*.html"], plugins: { html } },
];
