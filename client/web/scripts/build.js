// Builds dist/. With --publish, it also renews the script that Python ships, and its hash in the docs.

import { execSync } from "node:child_process";
import { createHash } from "node:crypto";
import { copyFileSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import { build } from "esbuild";

const SCRIPT = "dist/fedab.js";
const SHIPPED = "../../cli/fedab/webdemo/static/fedab.js";
const DOCS = "../../docs/developers/web.md";

const read = (path) => readFileSync(path, "utf8");
const { name, version, dependencies } = JSON.parse(read("package.json"));
const notices = Object.entries(dependencies).map(
  ([library, release]) => `${library} ${release}\n\n${read(`node_modules/${library}/LICENSE`)}`,
);

rmSync("dist", { recursive: true, force: true });
execSync("tsc --project tsconfig.build.json", { stdio: "inherit" });
await build({
  entryPoints: ["src/index.ts"],
  outfile: SCRIPT,
  bundle: true,
  minify: true,
  format: "iife",
  globalName: "fedab",
  target: "es2022",
  legalComments: "none",
  banner: {
    js: `/*! ${name} ${version}, built from client/web. Its libraries' licences follow. */`,
  },
  footer: { js: `/*!\n${notices.join("\n\n")}\n*/` },
});

// CommonJS, for Jest. The libraries are ES modules alone, so each file takes in what it uses of them.
const sources = readdirSync("src", { recursive: true }).filter((path) => path.endsWith(".ts"));
await build({
  entryPoints: sources.map((path) => `src/${path}`),
  outdir: "dist/cjs",
  bundle: true,
  format: "cjs",
  platform: "neutral",
  target: "es2022",
  plugins: [
    {
      name: "all but the libraries stay apart",
      setup: ({ onResolve }) =>
        onResolve({ filter: /./ }, ({ path, importer, kind }) => {
          const inLibrary = path.startsWith("@noble/") || importer.includes("@noble");
          return inLibrary || kind === "entry-point" ? undefined : { path, external: true };
        }),
    },
  ],
});
for (const types of sources.map((path) => path.replace(/ts$/, "d.ts"))) {
  copyFileSync(`dist/${types}`, `dist/cjs/${types}`);
}
writeFileSync("dist/cjs/package.json", '{ "type": "commonjs", "sideEffects": false }\n');
writeFileSync("dist/cjs/LICENCES", notices.join("\n\n"));

const script = readFileSync(SCRIPT);
const integrity = `sha384-${createHash("sha384").update(script).digest("base64")}`;
console.error(`${SCRIPT}: ${gzipSync(script).length} bytes gzipped, ${integrity}`);
if (process.argv.includes("--publish")) {
  copyFileSync(SCRIPT, SHIPPED);
  writeFileSync(DOCS, read(DOCS).replace(/sha384-[\w+/]+/g, integrity));
}
