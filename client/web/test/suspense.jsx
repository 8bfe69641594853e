// A shop whose thank-you route is lazy, below one Suspense boundary for the whole app.
// tests/web/test_frameworks.py runs it in a browser.

import { lazy, Suspense, useState } from "react";
import { createRoot } from "react-dom/client";
import { FedabProvider, useArm, useDevice } from "../src/react.js";

const { server, policy, experiment, token } = window.given;
const loaded = new Promise((resolve) => (window.loadThanks = resolve));
const Thanks = lazy(() => loaded.then(() => ({ default: () => <p>Thank you</p> })));

function Shop() {
  const [arm, device] = [useArm(experiment), useDevice()];
  const [bought, setBought] = useState(false);
  function buy() {
    device.record(experiment, { x: 1 });
    setBought(true);
  }
  if (bought) return <Thanks />;
  return (
    arm && (
      <button type="button" onClick={buy}>
        Buy
      </button>
    )
  );
}

createRoot(document.body.appendChild(document.createElement("div"))).render(
  <Suspense fallback={<p>Loading</p>}>
    <FedabProvider
      {...{ server, policy }}
      timeoutMs={60_000}
      experiments={{ [experiment]: { token } }}
    >
      <Shop />
    </FedabProvider>
  </Suspense>,
);
