import { existsSync, readFileSync } from 'node:fs';
import { relative } from 'node:path';
import ts from 'typescript';
import { expect, it } from 'vitest';

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
const entryPoints = Object.values<{ default?: string }>(exports).flatMap(
  (target) => target.default?.replace('./dist/', '').replace(/js$/, 'ts') ?? [],
);

/** Bodies, initial values, private members and the constraints of type parameters are not a user's to call or set. */
function isHidden(node: ts.Node): boolean {
  if (ts.isBlock(node) || ts.isTypeParameterDeclaration(node)) return true;
  if ('initializer' in node.parent && node.parent.initializer === node) return true;
  if (!ts.isClassElement(node)) return false;
  const isPrivate = ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier;
  return Boolean(isPrivate || (node.name && ts.isPrivateIdentifier(node.name)));
}

it('every public name and member has a doc comment', () => {
  // Only the package's own declarations matter, and leaving out its dependencies saves most of the time.
  const options = { module: ts.ModuleKind.Node16, noLib: true, types: [] };
  const host = ts.createCompilerHost(options);
  host.fileExists = (path) => !relative('.', path).includes('node_modules') && existsSync(path);
  const program = ts.createProgram(entryPoints, options, host);
  const checker = program.getTypeChecker();
  const seen = new Set<ts.Node>();
  const names: string[] = [];
  const undocumented: string[] = [];

  function follow(symbol: ts.Symbol | undefined): void {
    const target = symbol && symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
    for (const declaration of target?.declarations ?? []) visit(declaration);
  }

  function visit(node: ts.Node): void {
    if (seen.has(node) || isHidden(node)) return;
    seen.add(node);
    const isMember = ts.isTypeElement(node) || ts.isClassElement(node);
    const isDeclaration = isMember || ts.isStatement(node) || ts.isVariableDeclaration(node);
    const name = isDeclaration && (node as ts.NamedDeclaration).name?.getText();
    if (name) {
      names.push(name);
      const file = node.getSourceFile();
      const { line } = file.getLineAndCharacterOfPosition(node.getStart());
      if (!ts.getJSDocCommentsAndTags(node).some((doc) => doc.comment))
        undocumented.push(`${relative('.', file.fileName)}:${line + 1} ${name}`);
    }
    if (ts.isTypeReferenceNode(node)) follow(checker.getSymbolAtLocation(node.typeName));
    if (ts.isExpressionWithTypeArguments(node)) follow(checker.getSymbolAtLocation(node.expression));
    if (ts.isTypeQueryNode(node)) follow(checker.getSymbolAtLocation(node.exprName));
    ts.forEachChild(node, visit);
  }

  for (const path of entryPoints) {
    const module = checker.getSymbolAtLocation(program.getSourceFile(path) as ts.SourceFile);
    for (const symbol of checker.getExportsOfModule(module as ts.Symbol)) follow(symbol);
  }
  // An export, a member of an inherited type, and a member of an inline type.
  expect(names).toEqual(expect.arrayContaining(['redis', 'jitter', 'threshold']));
  expect(undocumented).toEqual([]);
});
