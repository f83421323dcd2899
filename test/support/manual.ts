import { readdirSync, readFileSync } from 'node:fs';

/** The README, and then each page of the manual. */
export const pages = [
  'README.md',
  ...readdirSync('docs', { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .sort()
    .map((name) => `docs/${name}`),
];

/** The TypeScript files on a page, as pairs of path and code. The first line of each block names its path. */
export const filesOn = (page) =>
  [...readFileSync(page, 'utf8').matchAll(/^```tsx?\n\/\/ (\S+)\n([\s\S]*?)^```/gm)].map(
    ([, ...file]) => file,
  );
