// Finds a Node.js of another major version, from the npm package `node`. As a command, it prints the path.
import { execFileSync } from 'node:child_process';
import { tmpdir } from 'node:os';
import { fileURLToPath } from 'node:url';

export function nodePath(major) {
  if (process.versions.node.startsWith(`${major}.`)) return process.execPath;
  const args = [
    'exec',
    '--yes',
    `--package=node@${major}`,
    '--',
    'node',
    '-p',
    'process.version + " " + process.execPath',
  ];
  const [, found, path] = /^v(\d+)\S* (.*)$/m.exec(
    execFileSync('npm', args, { cwd: tmpdir(), encoding: 'utf8' }),
  );
  if (found !== String(major)) throw new Error(`Asked npm for Node ${major}, and got ${found}.`);
  return path;
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(nodePath(process.argv[2]));
