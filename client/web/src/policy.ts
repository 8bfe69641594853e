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
  /** A charge leaves the budgets once this device's clock and the server's both make it that old. */
  readonly budgetDays?: number;
}

export interface Spent {
  readonly epsilon: number;
  readonly delta: number;
}

/** This device's clock as an answer arrived, and the server's in that answer. In seconds. */
export interface Clocks {
  readonly device: number;
  readonly server: number;
}

export interface Charge extends Spent {
  readonly experiment: string;
  /** By the answer to its enrolment, or else by the first later one that gave the server's time. */
  dated?: Clocks | undefined;
}

const LIMITS = ["maxEpsilon", "maxDelta", "budgetEpsilon", "budgetDelta", "budgetDays"];
const MAX_EPSILON = 5;
const MAX_DELTA = 1e-5;
const DAY_SECONDS = 86_400;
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
  if (limits.budgetDays === 0) {
    throw invalid("The policy's budgetDays must be above 0, or no budget would bind.");
  }
  if (limits.budgetDays && (limits.budgetEpsilon ?? limits.budgetDelta) === undefined) {
    throw invalid("The policy's budgetDays needs budgetEpsilon or budgetDelta.");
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

/** Undefined if the answer does not give the server's time. */
export function clocks(deviceMs: number, server: number): Clocks | undefined {
  return server > 0 && Number.isFinite(server) ? { device: deviceMs / 1000, server } : undefined;
}

/** Dates the charges that have no date. Those that a release stored so count as made now. */
export function dateCharges(ledger: readonly Charge[], now: Clocks): void {
  for (const entry of ledger) entry.dated ??= now;
}

/** Whether both clocks put a charge before the budgets' period. Either alone may be wrong. */
function hasLapsed({ budgetDays }: Policy, { dated }: Charge, now: Clocks | undefined): boolean {
  if (!(budgetDays && dated && now)) return false;
  return Math.min(now.device - dated.device, now.server - dated.server) >= budgetDays * DAY_SECONDS;
}

/** Enters the experiment's (ε, δ) in the ledger, if the budgets allow it. */
export function charge(
  policy: Policy,
  spec: Spec,
  ledger: Charge[],
  now: Clocks | undefined,
): void {
  const cost = { experiment: spec.name, epsilon: spec.epsilon, delta: spec.delta, dated: now };
  const counted = ledger.filter((entry) => !hasLapsed(policy, entry, now));
  const period = policy.budgetDays ? ` for ${policy.budgetDays} days` : "";
  for (const [symbol, kind, budget] of [
    ["ε", "epsilon", policy.budgetEpsilon],
    ["δ", "delta", policy.budgetDelta],
  ] as const) {
    if (budget !== undefined && total([...counted, cost], kind) > exact(budget)) {
      throw refused(
        `The experiment costs ${symbol} = ${cost[kind]}, and this device has already spent ` +
          `${spent(counted)[kind]} of its budget of ${budget}${period}.`,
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
