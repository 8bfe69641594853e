// The vectors that the Python device passes too.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { bytesToHex, hexToBytes } from "@noble/hashes/utils.js";
import { innerEdges } from "../src/buckets.js";
import { bitsPerCount, encode, round } from "../src/encoding.js";
import { Journal } from "../src/journal.js";
import { measure } from "../src/measurement.js";
import type { Circuit } from "../src/report/circuit.js";
import { bind, makeReport, reportBytes } from "../src/report/report.js";
import { encapsulate } from "../src/report/seal.js";
import { parseSpec } from "../src/spec.js";
import { Columns } from "../src/values.js";

const load = (name: string) => JSON.parse(readFileSync(`../../tests/vectors/${name}.json`, "utf8"));
const [encoding, report, records] = ["encoding", "report", "records"].map(load);
const compact = load("compact");
const unsigned = (numbers: number[]) => numbers.map((number) => number + 0); // −0 + 0 is 0

function assertEveryByte(given: (typeof report.reports)[number], circuit: Circuit): void {
  const trustee = parseSpec(given.spec).trustee ?? "";
  const binding = bind(given.spec, trustee, given.verification_key_hash);
  assert.equal(bytesToHex(binding), given.binding);
  const made = makeReport(
    { binding, arm: given.arm, id: hexToBytes(given.report_id) },
    circuit,
    encapsulate(hexToBytes(trustee), hexToBytes(report.ephemeral_private_key)),
    hexToBytes(given.random),
  );
  assert.equal(bytesToHex(made), given.report);
  assert.equal(reportBytes(circuit), made.length);
}

for (const given of report.reports) {
  test(`every byte of a report: ${given.name}`, () => {
    const counts = [...given.counts];
    const circuit = measure(parseSpec(given.spec), new Map(), () => counts.shift());
    assertEveryByte(given, circuit);
  });
}

for (const given of compact.reports) {
  test(`every byte of a compact report: ${given.name}`, () => {
    const rounded = (carried: number, m: number) => round(carried, m, BigInt(compact.U));
    const circuits = given.people.map(({ values }: { values: object }) =>
      measure(parseSpec(given.spec), new Map(Object.entries(values)), rounded),
    );
    for (const [i, { vector }] of given.people.entries()) {
      assert.equal(circuits[i].vector.join(" "), vector);
    }
    assertEveryByte(given, circuits[0]);
  });
}

test("a spec is refused from one byte above the limit", () => {
  const text = records.spec.replace("{", '{"analysis":"é",');
  parseSpec(text.padEnd(2 ** 17 - 1));
  assert.throws(() => parseSpec(text.padEnd(2 ** 17)), /above the limit of 131072 bytes/);
});

for (const { name, spec, people } of encoding.specs) {
  test(`what the channels carry: ${name}`, () => {
    for (const { values, carried } of people) {
      const encoded = () => encode(parseSpec(spec), new Map(Object.entries(values)));
      if (carried) assert.deepEqual(unsigned(encoded()), unsigned(carried));
      else assert.throws(encoded, /no `missing` rule/);
    }
  });
}

test("the edges of buckets", () => {
  for (const { bounds, inner } of encoding.edges) {
    assert.deepEqual(unsigned(innerEdges(bounds)), unsigned(inner));
  }
});

test("rounding, and the bits of a count", () => {
  for (const { carried, m, U, count } of encoding.rounding) {
    assert.equal(round(carried, m, BigInt(U)), count);
  }
  for (const { epsilon, bits } of encoding.bits) assert.equal(bitsPerCount(epsilon), bits);
});

test("rounding has no bias (six standard errors: one false alarm in 500 million)", () => {
  const draws = Array.from({ length: 10_000 }, () => round(-0.4, 1));
  const ups = draws.filter(Boolean).length;
  assert.ok(Math.abs(ups - 3_000) < 6 * Math.sqrt(10_000 * 0.3 * 0.7), `${ups} rounded up`);
});

test("records combine to the bit, also through storage", () => {
  const spec = parseSpec(records.spec);
  for (const person of records.people) {
    const shelf = new Map<string, string>();
    for (const given of person.records) {
      const recorded = typeof given.x === "string" ? { ...given, x: Number(given.x) } : given;
      new Journal(shelf, "j").record(new Columns(spec).toChanges(recorded));
    }
    const { values } = new Journal(shelf, "j").nextVersion();
    assert.deepEqual(Object.fromEntries(values), person.values);
  }
});
