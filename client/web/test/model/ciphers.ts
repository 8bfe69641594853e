// Ciphers that hide nothing. scripts/test.js builds the generated tests with these in place of the
// real ones, so that a report is quick to make and the model's aggregator can read it.

export const montgomery = () => ({
  GuBytes: new Uint8Array(32),
  scalarMult: (secret: Uint8Array) => secret,
  getSharedSecret: (secret: Uint8Array) => secret,
});

export const gcm = () => ({
  encrypt: (secret: Uint8Array) => Uint8Array.of(...secret, ...new Uint8Array(16)),
});
