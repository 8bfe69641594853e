// Node 20 runs no TypeScript, so each test file is bundled first. `npm test NAME…` runs only those.

import { spawnSync } from "node:child_process";
import { readdirSync, rmSync } from "node:fs";
import { build } from "esbuild";

const CLEAR = "./test/model/ciphers.ts";
const ALIASES = {
  promises: { "@noble/curves/abstract/montgomery.js": CLEAR, "@noble/ciphers/aes.js": CLEAR },
};

const all = readdirSync("test").flatMap((file) => file.match(/(.*)\.test\.ts$/)?.[1] ?? []);
const names = process.argv.length > 2 ? process.argv.slice(2) : all;

rmSync("build", { recursive: true, force: true });
for (const name of names) {
  await build({
    entryPoints: [`test/${name}.test.ts`],
    outdir: "build",
    bundle: true,
    packages: "external",
    alias: ALIASES[name] ?? {},
    platform: "node",
    format: "esm",
    sourcemap: "inline",
  });
}
const flags = ["--enable-source-maps", "--test", "--test-reporter=spec"];
const files = names.map((name) => `build/${name}.test.js`);
process.exit(spawnSync(process.execPath, [...flags, ...files], { stdio: "inherit" }).status ?? 1);
