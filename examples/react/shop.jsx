// A shop that tests free shipping. docs/developers/frameworks.md says how to run it.

import { FedabProvider, useArm, useDevice } from "fedab-web/react";
import { StrictMode } from "react";
import { createRoot } from "react-dom/client";
import { BrowserRouter, Link, Route, Routes, useNavigate } from "react-router";
import settings from "./settings.json";

const { server, policy, rollout, token } = settings;
const { experiment, arms } = rollout;

function Offer() {
  const arm = useArm(experiment);
  if (!arm) return null; // neither arm, until it is known
  return (
    <>
      <h1 data-arm={arm}>A teapot{arm !== arms[0] && ", with free shipping"}</h1>
      <Link to="/basket">Put it in the basket</Link>
    </>
  );
}

function Basket() {
  const device = useDevice();
  const navigate = useNavigate();
  // In a handler: StrictMode runs an effect twice, which would record two purchases.
  function buy() {
    device.record(experiment, { bought: 1 });
    navigate("/thanks");
  }
  return (
    <button type="button" onClick={buy}>
      Buy
    </button>
  );
}

createRoot(document.getElementById("root")).render(
  <StrictMode>
    <FedabProvider
      server={server}
      policy={policy}
      experiments={{ [experiment]: { rollout, token, fallback: arms[0] } }}
    >
      <BrowserRouter>
        <Routes>
          <Route index element={<Offer />} />
          <Route path="basket" element={<Basket />} />
          <Route path="thanks" element={<Link to="/">Thank you. Back to the shop</Link>} />
        </Routes>
      </BrowserRouter>
    </FedabProvider>
  </StrictMode>,
);
