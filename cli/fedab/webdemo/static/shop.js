// The demo's page. All that a real one needs is the device, `enrol` and `record`.

import settings from "./settings.js";

const { server, trustee, token, experiment, control, windowSeconds, truth } = settings;
const $ = (selector) => document.querySelector(selector);

// For display alone: the device keeps its own values and its own clock.
const notes = `notes for ${trustee}`;
const visit = { since: Date.now(), bought: 0, ...readNotes() };
const secondsLeft = () => Math.ceil(windowSeconds - (Date.now() - visit.since) / 1000);
const shipped = () => $("#shipped") !== null;
const outside = () => failure || device.progress(experiment).state === "left-out";
let failure;
let reports = 0;

const device = new fedab.Device(server, {
  policy: { trustees: [trustee] },
  reportEveryMs: 4000,
  onError: (error) => (failure = error),
  onChange: (_, arm) => showArm(arm),
  fetch(url, request) {
    const name = () => (url.endsWith("/Enrol") ? "Enrol" : `Report ${++reports}`);
    if (request.body) showRequest(name(), request.body); // asking for the rollout has none
    return fetch(url, request);
  },
});

$("#truth").textContent = `+${(100 * truth).toFixed(0)} points`;
void followResult();

showArm(await device.enrol(experiment, { token, fallback: control }));
if (!outside()) writeNotes();

for (const button of document.querySelectorAll("#goods button")) {
  button.disabled = false;
  button.addEventListener("click", () => {
    device.record(experiment, { bought: 1 });
    const counts = !outside() && !shipped() && secondsLeft() > 0;
    if (counts) visit.bought = 1;
    if (counts) writeNotes();
    const tea = button.parentElement.querySelector("h3").textContent;
    const outcome = counts ? ". Nothing was sent." : ", outside your window.";
    addRow("#click").querySelector("span").textContent = `You bought ${tea}${outcome}`;
    showVisit();
  });
}

$("#again").addEventListener("click", async () => {
  try {
    await device.forget(experiment);
    localStorage.removeItem(notes);
  } finally {
    location.reload();
  }
});

showVisit();
setInterval(showVisit, 500);

function showArm(arm) {
  $("#arm").textContent = arm;
  $("#offer").hidden = arm === control;
  $("#shop").classList.toggle("offering", arm !== control);
}

function showVisit() {
  Object.assign(visit, readNotes()); // another tab is the same visitor
  const left = secondsLeft();
  const kept = device.progress(experiment).final ? "erased" : `bought = ${visit.bought}`;
  $("#kept").textContent = outside() ? "nothing" : kept;
  $("#window").textContent = outside() ? "none" : left > 0 && !shipped() ? `${left} s left` : "ended";
  const [status, words] = [$("#fate span"), fate(left)];
  if (status.textContent !== words) status.textContent = words;
}

function fate(left) {
  if (failure) return `You are not in the experiment. ${failure.message}`;
  if (shipped()) return "The experiment is over. Every visitor is shown the winner.";
  if (outside()) return "You are not in the experiment, so no wave counts you.";
  if (device.progress(experiment).final) return "A wave has counted you, once.";
  return left > 0 ? "What you do in your window counts." : "The next wave will count you.";
}

function showRequest(name, bytes) {
  const row = addRow("#request");
  row.querySelector("strong").textContent = name;
  row.querySelector(".n").textContent = `${bytes.length.toLocaleString("en")} bytes`;
  const hex = Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0"));
  row.querySelector("code").textContent = hex.join("");
  const canvas = row.querySelector("canvas");
  canvas.width = 1024;
  const context = canvas.getContext("2d");
  bytes.forEach((byte, x) => {
    context.fillStyle = `hsl(261 55% ${15 + byte * 0.3}%)`;
    context.fillRect(x, 0, 1, 1);
  });
}

function addRow(template) {
  const row = $(template).content.firstElementChild.cloneNode(true);
  row.querySelector("time").textContent = `${Math.round(performance.now() / 1000)} s`;
  $("#sent").prepend(row);
  return row;
}

async function followResult() {
  for (let shown = ""; ; await new Promise((resolve) => setTimeout(resolve, 2000))) {
    const page = await fetch("result.html").then((reply) => reply.text(), () => null);
    $("#stopped").hidden = page !== null;
    if (page !== null && page !== shown) $("#result").innerHTML = shown = page;
  }
}

function readNotes() {
  try {
    return JSON.parse(localStorage.getItem(notes));
  } catch {
    return null;
  }
}

function writeNotes() {
  localStorage.setItem(notes, JSON.stringify(visit));
}
