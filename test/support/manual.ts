import { readdirSync } from 'node:fs';

/** The README, and then each page of the manual. */
export const pages = [
  'README.md',
  ...readdirSync('docs', { recursive: true })
    .filter((name) => name.endsWith('.md'))
    .sort()
    .map((name) => `docs/${name}`),
];
