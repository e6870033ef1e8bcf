import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["page.js", "status.js"], languageOptions: { globals: globals.browser } },
  // The functions that it gives to Playwright run in the page.
  { files: ["walk.mjs"], languageOptions: { globals: { ...globals.node, ...globals.browser } } },
];
