// A phone app that is started twice, and goes to the background after a purchase each time.
// tests/web/test_frameworks.py runs it under Hermes, React Native's engine.

import { Device } from "../../src/index.js";
import { nativeOptions } from "../../src/react-native.js";
import { getRandomValues, idle, newAppState, storage } from "./host.js";

async function launch(x) {
  const { server, policy, experiment, token } = given;
  const appState = newAppState();
  const native = await nativeOptions({ storage, appState, getRandomValues });
  const device = new Device(server, { policy, ...native });
  const atOnce = device.arm(experiment, { token }) ?? null;
  device.record(experiment, { x });
  await idle();
  appState.change("background");
  await idle();
  return [atOnce, device.arm(experiment)];
}

launch(0.25)
  .then(async (first) => print(JSON.stringify({ arms: [...first, ...(await launch(0.5))] })))
  .catch((error) => console.warn(error.stack));
