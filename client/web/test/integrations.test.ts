// With the real libraries. tests/web has React in a browser, and React Native's engine.

import assert from "node:assert/strict";
import { test } from "node:test";
import { GrowthBook } from "@growthbook/growthbook";
import { OpenFeature, ProviderEvents } from "@openfeature/web-sdk";
import { createElement } from "react";
import { renderToString } from "react-dom/server";
import { OpenFeatureProvider } from "../src/openfeature.js";
import { FedabProvider, useArm, useDevice } from "../src/react.js";
import { clock, OPEN, Server, settle, TRUSTEE } from "./server.js";

function Shop() {
  assert.ok(useDevice());
  return useArm("test") ?? "neither";
}

test("a server renders no arm, and enrols nobody", async () => {
  const props = {
    server: "/ab",
    policy: { trustees: [TRUSTEE] },
    experiments: { test: { rollout: OPEN, fallback: "a" } },
    fetch: () => assert.fail("it has called the server"),
    onError: assert.ifError,
  };
  assert.equal(renderToString(createElement(FedabProvider, props, createElement(Shop))), "neither");
  await settle();
  const unlisted = createElement(FedabProvider, { ...props, experiments: {} }, createElement(Shop));
  assert.throws(() => renderToString(unlisted), /Add "test" to FedabProvider/);
  assert.throws(() => renderToString(createElement(Shop)), /needs a FedabProvider/);
});

test("OpenFeature gets the arm, hears of a stop, and tracks without a request", async (t) => {
  const time = clock(t);
  const [server, changed] = [new Server(), [] as unknown[]];
  const provider = new OpenFeatureProvider(server.tab(), { test: { rollout: OPEN } });
  await OpenFeature.setProviderAndWait(provider);
  const client = OpenFeature.getClient();
  client.addHandler(ProviderEvents.ConfigurationChanged, (event) =>
    changed.push(event?.flagsChanged),
  );
  assert.equal(server.credentials.size, 0);
  assert.equal(client.getStringValue("test", "a"), "b");
  assert.equal(client.getBooleanDetails("test", false).errorCode, "TYPE_MISMATCH");
  assert.equal(client.getStringDetails("other", "a").errorCode, "FLAG_NOT_FOUND");
  await settle();
  client.track("x");
  client.track("x", { value: 2.5 });
  await settle();
  assert.deepEqual([server.total, server.reports, server.asked], [3.5, [], 0]);

  server.rollout = { ...OPEN, show: "a" };
  time.tick(30_000);
  await settle();
  assert.deepEqual([changed, client.getStringValue("test", "b")], [[["test"]], "a"]);
  await OpenFeature.close();
  assert.deepEqual(server.versions, [1, 2]);
});

test("GrowthBook's trackingCallback enrols the visitor in the arm that it shows", async () => {
  const server = new Server({ assignment: "device" });
  const device = server.tab();
  // The recipe in docs/developers/frameworks.md.
  const growthbook = new GrowthBook({
    attributes: { id: "visitor" },
    trackingCallback(experiment, result) {
      device.enrol(experiment.key, { arm: result.key }).catch(console.warn);
    },
  });
  const meta = [{ key: "a" }, { key: "b" }];
  const shown = growthbook.run({ key: "test", variations: ["old", "new"], weights: [0, 1], meta });
  device.record("test", { x: 1 });
  await settle();
  assert.deepEqual([shown.value, server.wanted, server.total], ["new", ["b"], 1]);
});
