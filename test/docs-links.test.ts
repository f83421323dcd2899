import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { pages } from './support/manual';

it('every link in the manual leads somewhere, and the index lists every page', () => {
  const anchorsOf = (page) =>
    [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)$/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  for (const page of pages) {
    for (const [link, file, anchor] of readFileSync(page, 'utf8').matchAll(
      /\]\((?=[\w#.])([\w./-]*)(?:#([\w-]+))?\)/g,
    )) {
      const target = file ? join(dirname(page), file) : page;
      expect(existsSync(target) && (!anchor || anchorsOf(target).includes(anchor)), `${page}: ${link}`).toBe(
        true,
      );
    }
  }
  const index = readFileSync('docs/README.md', 'utf8');
  for (const page of pages.filter((page) => !page.endsWith('README.md')))
    expect(index).toContain(`(${page.slice('docs/'.length)})`);
});
