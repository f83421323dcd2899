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
  const states = await once(process.execPath, 'states');
  const best = states.map(() => paths.map(() => Infinity));
  // In passes, so that a slow spell of the machine does not fall on one cell.
  for (let pass = 0; pass < 8; pass++) {
    for (const [row, state] of states.entries()) {
      for (const [column, path] of paths.entries())
        best[row][column] = Math.min(best[row][column], await once(path, 'measure', state));
    }
  }
  const rows = states.map((state, row) => [state, ...best[row].map((time) => `${Math.round(time)} ns`)]);
  return { text: table(['State of the process', ...MAJORS.map((major) => `Node ${major}`)], rows) };
}
