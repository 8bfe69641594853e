// What React Native adds to Hermes, and no more. Hermes alone has no network, so `fetch` plays back
// `given.replies`. It prints the first request that has none, and the test runs the app again with
// the real server's reply to it. The randomness is seeded, so that each run goes the same way.

import { sha256 } from "@noble/hashes/sha2.js";

const nextTurn = globalThis.setImmediate;
let [requests, draws] = [0, 0];

Object.assign(globalThis, {
  console: {
    warn: (problem) => print(JSON.stringify({ problem: String(problem.stack ?? problem) })),
  },
  queueMicrotask: (act) => Promise.resolve().then(act),
  setTimeout: (act, wait) => (wait ? 0 : nextTurn(act)), // the app ends before any timer is due
  setInterval: () => 1,
  clearTimeout() {},
  clearInterval() {},
  TextEncoder: class {
    encode = (text) => Uint8Array.from(unescape(encodeURIComponent(text)), (c) => c.charCodeAt(0));
  },
  AbortController: class {
    signal = { aborted: false };
    abort() {
      this.signal.aborted = true;
    }
  },
  fetch(url, { method, headers, body = [] }) {
    const reply = given.replies[requests++];
    if (!reply) {
      print(JSON.stringify({ url, method, headers, body: Array.from(body) }));
      return new Promise(() => {});
    }
    return Promise.resolve({
      ok: true,
      headers: new Map([["content-type", "application/proto"]]),
      arrayBuffer: async () => Uint8Array.from(reply).buffer,
    });
  },
});

export function getRandomValues(bytes) {
  for (let at = 0; at < bytes.length; at += 32) {
    const block = sha256(new TextEncoder().encode(`${given.experiment} ${draws++}`));
    bytes.set(block.subarray(0, bytes.length - at), at);
  }
}

const disk = new Map();
export const storage = {
  getAllKeys: async () => [...disk.keys()],
  getItem: async (key) => disk.get(key) ?? null,
  setItem: async (key, text) => disk.set(key, text),
  removeItem: async (key) => disk.delete(key),
};

export function newAppState() {
  const listeners = new Set();
  return {
    currentState: "active",
    addEventListener(_, listener) {
      listeners.add(listener);
      return { remove: () => listeners.delete(listener) };
    },
    change(state) {
      this.currentState = state;
      for (const listener of listeners) listener(state);
    },
  };
}

export async function idle() {
  for (let turn = 0; turn < 200; turn++) await new Promise(nextTurn);
}
