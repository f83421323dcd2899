import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';

/** Resolves with what the command printed, or rejects with all of its output. */
export async function run(command, args, options = {}) {
  const env = { ...process.env, NO_COLOR: '1', FORCE_COLOR: undefined, ...options.env };
  try {
    return (await promisify(execFile)(command, args, { ...options, env })).stdout;
  } catch (error) {
    throw new Error(`${error.message}\n${error.stdout}`);
  }
}

export const node = (args, options) => run(process.execPath, args, options);

/** The programs on a page of the manual, each with the output that its comments announce. */
export function examplesOf(page) {
  return [...readFileSync(page, 'utf8').matchAll(/^```js\n([\s\S]*?)^```/gm)].map(([, code], i) => ({
    title: `${page}, example ${i + 1}`,
    code,
    output: [...code.matchAll(/console\.log\(.*\); \/\/ (.*)$/gm)].map(([, line]) => `${line}\n`).join(''),
  }));
}
