// Node 20 runs no TypeScript, so each test file is bundled first.

import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { build } from "esbuild";

rmSync("build", { recursive: true, force: true });
const { metafile } = await build({
  entryPoints: ["test/*.test.ts"],
  outdir: "build",
  bundle: true,
  packages: "external",
  platform: "node",
  format: "esm",
  sourcemap: "inline",
  metafile: true,
});
const flags = ["--enable-source-maps", "--test", "--test-reporter=spec"];
const files = Object.keys(metafile.outputs);
process.exit(spawnSync(process.execPath, [...flags, ...files], { stdio: "inherit" }).status ?? 1);
