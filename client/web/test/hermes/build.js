// Bundles the app as Metro would, with React Native's Babel preset, and prints it.

import { transformSync } from "@babel/core";
import { buildSync } from "esbuild";

const { outputFiles } = buildSync({
  entryPoints: ["test/hermes/app.js"],
  bundle: true,
  write: false,
  target: "es2022",
});
const presets = [["module:@react-native/babel-preset", { enableBabelRuntime: false }]];
const options = { filename: "app.js", presets, sourceType: "script" };
process.stdout.write(transformSync(outputFiles[0].text, options).code);
