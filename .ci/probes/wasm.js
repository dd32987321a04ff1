// Runs each case of wasm.rs, built as the module that is named on the command line.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { WASI } = require("node:wasi");

const FINISHED = /^finished$/;
const NO_THREADS = /this target has no threads, so use `block_on` instead of `spawn`/;
const CASES = {
  pool: FINISHED,
  buffers: FINISHED,
  minimum: FINISHED,
  pacer: FINISHED,
  block_on: FINISHED,
  "block_on for ever": /this target has no thread to wake the future/,
  spawn: NO_THREADS,
  set_workers: NO_THREADS,
  runtime: NO_THREADS,
};

const path = process.argv[2];
const program = new WebAssembly.Module(fs.readFileSync(path));

// Code that starts a thread may be linked, but must never run.
const env = {};
for (const { name } of WebAssembly.Module.imports(program)) {
  if (name.startsWith("pthread_")) env[name] = () => assert.fail(`${name} was called`);
}

for (const [name, expected] of Object.entries(CASES)) {
  const outcomes = [];
  const bytes = (start, length) => Buffer.from(instance.exports.memory.buffer, start, length);
  const host = {
    case: (start, capacity) => bytes(start, capacity).write(name),
    outcome: (start, length) => void outcomes.push(bytes(start, length).toString()),
  };
  // Only wasm32-wasip1 imports these. Whatever it writes, to stderr or elsewhere, is a failure.
  const wasi = new WASI({ version: "preview1", returnOnExit: true });
  const fd_write = (fd, vectors) => {
    const first = bytes(vectors, 8);
    assert.fail(`${name} wrote to ${fd}: ${bytes(first.readUInt32LE(0), first.readUInt32LE(4))}`);
  };
  const imports = { env, host, wasi_snapshot_preview1: { ...wasi.wasiImport, fd_write } };
  const instance = new WebAssembly.Instance(program, imports);

  try {
    assert.equal(instance.exports._start ? wasi.start(instance) || 0 : instance.exports.main(), 0);
  } catch (error) {
    // A panic ends in a trap.
    const panicked = error instanceof WebAssembly.RuntimeError && /^panicked/.test(outcomes[0]);
    if (!panicked) throw error;
  }
  assert.match(outcomes.join("\n"), expected, `${name}: ${outcomes}`);
}
console.log(`${Object.keys(CASES).length} cases passed: ${path}`);
