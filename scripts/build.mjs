// One CommonJS build serves `import` and `require` alike, so a process never holds two bypass scopes.
// With --if-changed, it does nothing if dist was built from the same files.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { brotliCompressSync, constants } from 'node:zlib';

const require = createRequire(import.meta.url);
const LAST_BUILD = 'node_modules/.cache/tidemark-build';
const WASM_CREDIT = `The WebAssembly is that package's build of libpg_query, which contains PostgreSQL's parser and other components.
Their copyright notices and licences are in THIRD-PARTY-NOTICES.md, at the root of the tidemark package.`;

/** A hash of the build's inputs and of its output, so that a deleted or edited dist is also noticed. */
function fingerprint() {
  const files = ['src', 'storage', 'dist']
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => readdirSync(folder, { recursive: true }).map((name) => join(folder, name)))
    .filter((path) => statSync(path).isFile());
  const hash = createHash('sha256');
  const settings = ['tsconfig.json', 'package.json', 'package-lock.json', 'scripts/build.mjs'];
  for (const path of [...files.sort(), ...settings]) hash.update(`${path}\0`).update(readFileSync(path));
  return hash.digest('hex');
}

/** Stands in for Emscripten's loader, and gives it the WebAssembly so that it looks for no file. */
function loaderWithWasm(folder) {
  const wasm = readFileSync(join(folder, 'libpg-query.wasm'));
  // The default quality, 11, takes seconds.
  const compressed = brotliCompressSync(wasm, { params: { [constants.BROTLI_PARAM_QUALITY]: 9 } });
  return `
    const { brotliDecompressSync } = require('node:zlib');
    const createModule = require('./libpg-query.js');
    const WASM = '${compressed.toString('base64')}';
    module.exports = () => new Promise((resolve, reject) => {
      function instantiateWasm(imports, receive) {
        const bytes = brotliDecompressSync(Buffer.from(WASM, 'base64'));
        WebAssembly.instantiate(bytes, imports).then(({ instance }) => receive(instance)).catch(reject);
      }
      createModule({ instantiateWasm }).then(resolve, reject);
    });`;
}

/**
 * Puts the SQL parser into one JavaScript file, which any bundler can take along without a setting.
 * The package's own `loadModule({ wasm })` is not enough. The package first looks for its file anyway, and prints
 * errors if it is missing. And the bytes fit only the JavaScript of the same release, so that is embedded too.
 */
async function embedParser() {
  const main = require.resolve('libpg-query');
  const folder = dirname(main);
  const outfile = 'dist/src/sql/analysis/libpg-query.js';
  const { version } = require('libpg-query/package.json');
  const license = readFileSync(join(folder, '../LICENSE'), 'utf8');
  const replaceLoader = (esbuild) => {
    esbuild.onResolve({ filter: /^\.\/libpg-query\.js$/ }, ({ importer }) =>
      importer === main ? { path: 'loader', namespace: 'embedded' } : undefined,
    );
    esbuild.onLoad({ filter: /^loader$/, namespace: 'embedded' }, () => ({
      contents: loaderWithWasm(folder),
      resolveDir: folder,
    }));
  };
  await require('esbuild').build({
    entryPoints: ['src/sql/analysis/libpg-query.ts'],
    outfile,
    bundle: true,
    platform: 'node',
    target: 'node20',
    banner: { js: `/*! Contains libpg-query ${version} and @pgsql/types.\n\n${license}\n${WASM_CREDIT}\n*/` },
    plugins: [{ name: 'embed-wasm', setup: replaceLoader }],
  });
  // It described the file that tsc wrote.
  rmSync(`${outfile}.map`);
}

async function build() {
  rmSync('dist', { recursive: true, force: true });
  const tsc = require.resolve('typescript/bin/tsc');
  // Checking types would make every install from git slower. `npm run typecheck` checks them.
  execFileSync(process.execPath, [tsc, '--noCheck'], { stdio: 'inherit' });
  await embedParser();
}

// `npm pack` in a fresh clone comes here first.
if (!existsSync('node_modules/typescript'))
  execFileSync(process.execPath, ['scripts/packages.mjs'], { stdio: ['ignore', 2, 2] });

if (!process.argv.includes('--if-changed')) await build();
else if (!existsSync(LAST_BUILD) || readFileSync(LAST_BUILD, 'utf8') !== fingerprint()) {
  await build();
  mkdirSync(dirname(LAST_BUILD), { recursive: true });
  writeFileSync(LAST_BUILD, fingerprint());
}
