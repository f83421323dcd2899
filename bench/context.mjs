// What AsyncLocalStorage costs the rest of the process, on each major version of Node.
import { nodePath } from '../scripts/node-path.mjs';
import { child, table } from './support.mjs';

const MAJORS = [20, 22, 24];

async function once(execPath, ...call) {
  const ask = child('context-worker.mjs', { execPath });
  return ask(...call).finally(ask.end);
}

export async function context() {
  const paths = MAJORS.map(nodePath);
  const rows = [];
  for (const state of await once(process.execPath, 'states')) {
    const row = [state];
    for (const path of paths) row.push(`${Math.round(await once(path, 'measure', state))} ns`);
    rows.push(row);
  }
  return { text: table(['State of the process', ...MAJORS.map((major) => `Node ${major}`)], rows) };
}
