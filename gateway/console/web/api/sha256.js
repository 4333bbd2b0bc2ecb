// SHA-256 (FIPS 180-4) and HMAC. Browsers offer theirs only over HTTPS and on localhost.

const BLOCK_BYTES = 64;

/**
 * The standard's constants: the first 32 bits of the fractions of the first primes' roots.
 * @param {number} count
 * @param {(prime: number) => number} root
 */
function constants(count, root) {
  /** @type {number[]} */
  const primes = [];
  for (let number = 2; primes.length < count; number++) {
    if (primes.every((prime) => number % prime !== 0)) primes.push(number);
  }
  return Int32Array.from(primes, (prime) => (root(prime) % 1) * 2 ** 32);
}

const INITIAL_STATE = constants(8, Math.sqrt);
const ROUND_CONSTANTS = constants(64, Math.cbrt);
const schedule = new Int32Array(64);

/** @type {(word: number, bits: number) => number} */
const rotate = (word, bits) => (word >>> bits) | (word << (32 - bits));

/**
 * @param {Int32Array} state
 * @param {DataView} data
 * @param {number} offset
 */
function compress(state, data, offset) {
  for (let i = 0; i < 16; i++) schedule[i] = data.getInt32(offset + 4 * i);
  for (let i = 16; i < 64; i++) {
    const early = schedule[i - 15];
    const late = schedule[i - 2];
    const s0 = rotate(early, 7) ^ rotate(early, 18) ^ (early >>> 3);
    const s1 = rotate(late, 17) ^ rotate(late, 19) ^ (late >>> 10);
    schedule[i] = schedule[i - 16] + s0 + schedule[i - 7] + s1;
  }

  // Destructuring would go through an iterator for each block.
  let a = state[0];
  let b = state[1];
  let c = state[2];
  let d = state[3];
  let e = state[4];
  let f = state[5];
  let g = state[6];
  let h = state[7];
  for (let i = 0; i < 64; i++) {
    const s1 = rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25);
    const s0 = rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22);
    const first = (h + s1 + ((e & f) ^ (~e & g)) + ROUND_CONSTANTS[i] + schedule[i]) | 0;
    const second = (s0 + ((a & b) ^ (a & c) ^ (b & c))) | 0;
    h = g;
    g = f;
    f = e;
    e = (d + first) | 0;
    d = c;
    c = b;
    b = a;
    a = (first + second) | 0;
  }
  state[0] += a;
  state[1] += b;
  state[2] += c;
  state[3] += d;
  state[4] += e;
  state[5] += f;
  state[6] += g;
  state[7] += h;
}

/** @param {Uint8Array | string} data */
function bytesOf(data) {
  return typeof data === "string" ? new TextEncoder().encode(data) : data;
}

/** @param {Uint8Array | string} message */
export function sha256(message) {
  const bytes = bytesOf(message);
  const state = INITIAL_STATE.slice();
  const whole = bytes.length - (bytes.length % BLOCK_BYTES);
  const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  for (let offset = 0; offset < whole; offset += BLOCK_BYTES) compress(state, view, offset);

  const rest = bytes.subarray(whole);
  const tail = new Uint8Array(rest.length + 9 > BLOCK_BYTES ? 2 * BLOCK_BYTES : BLOCK_BYTES);
  const tailView = new DataView(tail.buffer);
  tail.set(rest);
  tail[rest.length] = 0x80;
  tailView.setBigUint64(tail.length - 8, BigInt(bytes.length) * 8n);
  for (let offset = 0; offset < tail.length; offset += BLOCK_BYTES) {
    compress(state, tailView, offset);
  }

  const digest = new DataView(new ArrayBuffer(32));
  for (let i = 0; i < 8; i++) digest.setInt32(4 * i, state[i]);
  return new Uint8Array(digest.buffer);
}

/**
 * @param {Uint8Array | string} key
 * @param {string} message
 */
export function hmac(key, message) {
  const given = bytesOf(key);
  const block = new Uint8Array(BLOCK_BYTES);
  block.set(given.length > BLOCK_BYTES ? sha256(given) : given);
  const inner = sha256(Uint8Array.of(...block.map((byte) => byte ^ 0x36), ...bytesOf(message)));
  return sha256(Uint8Array.of(...block.map((byte) => byte ^ 0x5c), ...inner));
}

/** @param {Uint8Array} bytes */
export function toHex(bytes) {
  return Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** @param {Uint8Array} bytes */
export function toBase64(bytes) {
  return btoa(String.fromCharCode(...bytes));
}

/** @param {string} hex */
export function fromHex(hex) {
  return Uint8Array.from(hex.match(/../g) ?? [], (pair) => Number.parseInt(pair, 16));
}

/**
 * In hex. The browser's own, where there is one, is faster and runs on another thread.
 * @param {ArrayBuffer | string} body
 */
export async function hashBody(body) {
  if (typeof body === "string") return toHex(sha256(body));
  if (!crypto.subtle) return toHex(sha256(new Uint8Array(body)));
  return toHex(new Uint8Array(await crypto.subtle.digest("SHA-256", body)));
}
