// Reads the head of a block volume, whose format is in docs/internals/volumes.md. Nothing in the
// console writes one: that takes the protocol of volume/.

export const MAGIC = "SSVOLUME";
const VERSION = 1;
const BLOCK_BYTES = 4096;
const ID_BYTES = 16;
const LOCATION_BYTES = 20;
const RUN_BYTES = 16;

/** @param {Uint8Array} bytes */
function crc32c(bytes) {
  let crc = ~0;
  for (const byte of bytes) {
    crc ^= byte;
    for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  }
  return ~crc >>> 0;
}

/** Throws a RangeError at the end of the bytes. */
class Fields {
  #at = 0;

  /** @param {Uint8Array} bytes */
  constructor(bytes) {
    this.bytes = bytes;
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /**
   * @param {number} length
   * @returns {number} where they start
   */
  skip(length) {
    if (this.#at + length > this.bytes.length) throw new RangeError("The head is cut short.");
    this.#at += length;
    return this.#at - length;
  }

  u32() {
    return this.view.getUint32(this.skip(4), true);
  }

  u64() {
    return this.view.getBigUint64(this.skip(8), true);
  }

  text(length = this.u32()) {
    return new TextDecoder().decode(this.bytes.subarray(this.skip(length), this.#at));
  }

  /**
   * @template Item
   * @param {() => Item} read
   */
  list(read) {
    const items = [];
    for (let left = this.u32(); left > 0; left--) items.push(read());
    return items;
  }

  home() {
    const name = `${this.text()}/${this.text()}`;
    this.skip(ID_BYTES);
    return name;
  }

  moment() {
    const size = Number(this.u64());
    this.skip(4 + LOCATION_BYTES);
    const written = Number(this.u64()) * BLOCK_BYTES;
    this.skip(this.u32() * RUN_BYTES);
    return { size, written };
  }

  writer() {
    const [token, since, host] = [this.u64(), Number(this.u64()), this.text()];
    this.skip(2 * ID_BYTES + 8 + 4 + 8);
    return token ? { host, since } : null;
  }

  ancestor() {
    const home = this.home();
    this.skip(4);
    return `${home}@${this.text()}`;
  }

  snapshot() {
    return { name: this.text(), id: this.u64(), created: Number(this.u64()), ...this.moment() };
  }
}

/** @param {Fields} fields after the checksum */
function readFields(fields) {
  fields.skip(ID_BYTES + 8);
  const created = Number(fields.u64());
  const isReady = fields.u32() === 1;
  fields.skip(4);
  const writer = fields.writer();
  const moment = fields.moment();
  fields.skip(8);
  const stored = Number(fields.u64());
  fields.skip(fields.u32() * LOCATION_BYTES);
  const parent = fields.list(() => fields.ancestor()).at(-1);
  const snapshots = fields.list(() => fields.snapshot());
  const clones = fields.list(() => ({ snapshot: fields.u64(), name: fields.home() }));
  return { created, isReady, writer, ...moment, stored, parent, snapshots, clones };
}

/** @typedef {ReturnType<typeof readFields>} Head */

/**
 * @param {Uint8Array} bytes which start with MAGIC
 * @returns {{head?: Head, problem?: string}}
 */
export function decodeHead(bytes) {
  const fields = new Fields(bytes);
  try {
    fields.skip(MAGIC.length);
    if (fields.u32() !== VERSION) return { problem: "its head has an unknown format" };
    if (fields.u32() !== crc32c(bytes.subarray(fields.skip(0)))) throw new RangeError();
    return { head: readFields(fields) };
  } catch {
    return { problem: "its head is damaged" };
  }
}
