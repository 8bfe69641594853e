// What a device's owner agrees to, and the ledger of what has been spent.

import { FedabError, quoted, refused } from "./errors.js";
import type { Spec } from "./spec.js";

export interface Policy {
  /** Public keys, in hexadecimal. An experiment must name one of them. */
  readonly trustees: readonly string[];
  /** For one experiment. 5 by default. */
  readonly maxEpsilon?: number;
  /** For one experiment. 1e-5 by default. */
  readonly maxDelta?: number;
  /** For the sum over all experiments in the ledger. */
  readonly budgetEpsilon?: number;
  readonly budgetDelta?: number;
}

export interface Spent {
  readonly epsilon: number;
  readonly delta: number;
}

export interface Charge extends Spent {
  readonly experiment: string;
}

const LIMITS = ["maxEpsilon", "maxDelta", "budgetEpsilon", "budgetDelta"];
const MAX_EPSILON = 5;
const MAX_DELTA = 1e-5;
const PLACES = 340; // every double's shortest decimal fits

export function parsePolicy(policy: Policy | undefined): Policy {
  const invalid = (message: string) => new FedabError("invalid-input", message);
  if (!Array.isArray(policy?.trustees) || !policy.trustees.length) {
    throw invalid("Pin the trustee's public key: {policy: {trustees: [KEY]}}.");
  }
  const { trustees, ...limits } = policy;
  for (const [name, limit] of Object.entries(limits)) {
    if (!LIMITS.includes(name)) {
      throw invalid(`A policy has no ${quoted(name)}. Its limits are ${quoted(...LIMITS)}.`);
    }
    if (limit !== undefined && !(Number.isFinite(limit) && limit >= 0)) {
      throw invalid(`The policy's ${name} must be finite and at least 0: ${limit}.`);
    }
  }
  const pins = trustees.map((pin: unknown) => {
    if (typeof pin === "string" && /^[0-9a-f]{64}$/i.test(pin.trim())) return pin.trim();
    throw invalid(`A trustee's public key is 64 hexadecimal digits, not ${quoted(pin)}.`);
  });
  return { ...limits, trustees: pins.map((pin) => pin.toLowerCase()) };
}

/** Gives the trustee's key, if the policy allows the experiment. */
export function checkSpec(policy: Policy, spec: Spec): string {
  const { trustees, maxEpsilon = MAX_EPSILON, maxDelta = MAX_DELTA } = policy;
  if (spec.masks !== "trustee") {
    throw refused(
      `The experiment has masks = ${quoted(spec.masks)}, which needs a device four times. ` +
        'This device takes only masks = "trustee".',
    );
  }
  if (spec.epsilon > maxEpsilon || spec.delta > maxDelta) {
    throw refused(
      `The experiment asks for ε = ${spec.epsilon}, δ = ${spec.delta}; ` +
        `this device's policy allows ε = ${maxEpsilon}, δ = ${maxDelta}.`,
    );
  }
  if (!spec.trustee || !trustees.includes(spec.trustee)) {
    const has = spec.trustee ? `the trustee ${spec.trustee}` : "no trustee";
    throw refused(`The experiment has ${has}; this device's policy asks for one that it pins.`);
  }
  return spec.trustee;
}

/**
 * Refuses an experiment that replaces others of its name, if together they cost more than one may.
 * A server that cheats could otherwise have the same outcomes reported again and again.
 */
export function checkSuccessor(policy: Policy, spec: Spec, ledger: readonly Charge[]): void {
  const { maxEpsilon = MAX_EPSILON, maxDelta = MAX_DELTA } = policy;
  const { name, epsilon, delta } = spec;
  const earlier = ledger.filter(({ experiment }) => experiment === name);
  const all = [...earlier, { experiment: name, epsilon, delta }];
  if (total(all, "epsilon") <= exact(maxEpsilon) && total(all, "delta") <= exact(maxDelta)) return;
  const cost = spent(all);
  throw refused(
    `The experiments called ${quoted(name)} would cost this device ε = ${cost.epsilon}, ` +
      `δ = ${cost.delta}; its policy allows ε = ${maxEpsilon}, δ = ${maxDelta}. Use a new name.`,
  );
}

/** Enters the experiment's (ε, δ) in the ledger, if the budgets allow it. */
export function charge(policy: Policy, { name, epsilon, delta }: Spec, ledger: Charge[]): void {
  const cost = { experiment: name, epsilon, delta };
  for (const [symbol, kind, budget] of [
    ["ε", "epsilon", policy.budgetEpsilon],
    ["δ", "delta", policy.budgetDelta],
  ] as const) {
    if (budget !== undefined && total([...ledger, cost], kind) > exact(budget)) {
      throw refused(
        `The experiment costs ${symbol} = ${cost[kind]}, and this device has already spent ` +
          `${spent(ledger)[kind]} of its budget of ${budget}.`,
      );
    }
  }
  ledger.push(cost);
}

export function spent(ledger: readonly Charge[]): Spent {
  const rounded = (kind: keyof Spent) => Number(`${total(ledger, kind)}e-${PLACES}`);
  return { epsilon: rounded("epsilon"), delta: rounded("delta") };
}

function total(ledger: readonly Charge[], kind: keyof Spent): bigint {
  return ledger.reduce((sum, entry) => sum + exact(entry[kind]), 0n);
}

/** The number as it was written, in fixed point: three times 0.1 then fit a budget of 0.3. */
function exact(number: number): bigint {
  const [mantissa = "", exponent] = number.toExponential().split("e");
  const digits = mantissa.replace(".", "");
  return BigInt(digits) * 10n ** BigInt(PLACES + Number(exponent) - digits.length + 1);
}
