// A provider for OpenFeature's web SDK. A flag is an experiment, and its value is the arm.

import {
  ErrorCode,
  OpenFeatureEventEmitter,
  type Provider,
  ProviderEvents,
  type ResolutionDetails,
  type TrackingEventDetails,
} from "@openfeature/web-sdk";
import type { Device } from "./device.js";
import type { EnrolOptions } from "./enrolment.js";
import type { Assignment } from "./visit.js";

const REASONS: Record<Assignment["reason"], string> = {
  pending: "STALE",
  assigned: "SPLIT",
  uncounted: "CACHED",
  "kept-out": "DEFAULT",
  "not-enrolled": "DEFAULT",
  stopped: "STATIC",
  forced: "STATIC",
  excluded: "DISABLED",
  deleted: "ERROR",
  error: "ERROR",
};

export class OpenFeatureProvider implements Provider {
  readonly metadata = { name: "fedab" };
  readonly runsOn = "client";
  readonly events = new OpenFeatureEventEmitter();
  readonly #device: Device;
  readonly #experiments: ReadonlyMap<string, EnrolOptions>;
  #unsubscribe: (() => void) | undefined;

  /** `experiments` gives each one's options for `enrol`. Evaluating its flag enrols the visitor. */
  constructor(device: Device, experiments: Readonly<Record<string, EnrolOptions>>) {
    this.#device = device;
    this.#experiments = new Map(Object.entries(experiments));
  }

  async initialize(): Promise<void> {
    this.#unsubscribe = this.#device.subscribe((experiment) =>
      this.events.emit(ProviderEvents.ConfigurationChanged, { flagsChanged: [experiment] }),
    );
    await Promise.all([...this.#experiments.keys()].map((name) => this.#device.resume(name)));
  }

  /** Reports, as the process may be ending. The device is the app's, and so stays open. */
  async onClose(): Promise<void> {
    this.#unsubscribe?.();
    const report = (name: string) => this.#device.report(name).catch(() => {}); // it tries again
    await Promise.all([...this.#experiments.keys()].map(report));
  }

  resolveStringEvaluation(flag: string, fallback: string): ResolutionDetails<string> {
    const options = this.#experiments.get(flag);
    if (!options) return this.#unfit(flag, fallback);
    // The caller's default is not passed on: the device would give it to every later caller.
    const shown = this.#device.arm(flag, options);
    const { reason, error } = this.#device.assignment(flag);
    if (error || reason === "deleted") {
      const missing = !error || error.code === "not-found";
      const errorCode = missing ? ErrorCode.FLAG_NOT_FOUND : ErrorCode.GENERAL;
      const errorMessage = error?.message ?? "The experiment has been deleted.";
      return { value: fallback, reason: REASONS[reason], errorCode, errorMessage };
    }
    const arm = reason === "excluded" ? options.fallback : shown;
    return { value: arm ?? fallback, reason: REASONS[reason], ...(arm && { variant: arm }) };
  }

  resolveBooleanEvaluation = this.#unfit<boolean>;
  resolveNumberEvaluation = this.#unfit<number>;
  resolveObjectEvaluation = this.#unfit;

  /** Records the value, or 1, in the column with the event's name. It sends nothing. */
  track(event: string, _context: unknown, details?: TrackingEventDetails): void {
    const values = { [event]: details?.value ?? 1 };
    for (const name of this.#experiments.keys()) this.#device.record(name, values);
  }

  #unfit<T>(flag: string, fallback: T): ResolutionDetails<T> {
    const known = this.#experiments.has(flag);
    const errorCode = known ? ErrorCode.TYPE_MISMATCH : ErrorCode.FLAG_NOT_FOUND;
    return { value: fallback, reason: "ERROR", errorCode };
  }
}
