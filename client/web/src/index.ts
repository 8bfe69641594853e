export { type ChangeListener, Device, type DeviceOptions } from "./device.js";
export type { EnrolOptions } from "./enrolment.js";
export { type ErrorCode, FedabError } from "./errors.js";
export type { Lifecycle, Moments } from "./lifecycle.js";
export type { Policy, Spent } from "./policy.js";
export type { Progress } from "./reporter.js";
export type { Rollout } from "./rollout.js";
export { memoryStorage, type Shelf, type Storage } from "./storage.js";
export type { Recorded } from "./values.js";
