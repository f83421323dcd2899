// The only module that loads libpg-query. That package reads a WebAssembly file from its own folder, which bundlers
// leave behind. So scripts/build.mjs puts the package and that file inside this module's output in dist.
// Import nothing from Tidemark here, since the output would hold a second copy of it.

export type Parser = typeof import('libpg-query');

/** The package starts to compile its WebAssembly as soon as it is required, so that waits for the first use. */
export async function loadParser(): Promise<Parser> {
  const parser: Parser = require('libpg-query');
  await parser.loadModule();
  return parser;
}
