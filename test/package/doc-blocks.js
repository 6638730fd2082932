import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './project.js';

/** The fenced blocks of a Markdown text. `line` is that of the opening fence. */
export function blocksIn(page, text) {
  return Array.from(text.matchAll(/^( *)(`{3,})(.*)\n([\s\S]*?)^ *\2 *$/gm), (match) => ({
    page,
    line: text.slice(0, match.index).split('\n').length,
    language: match[3].trim(),
    code: match[4].replace(new RegExp(`^${match[1]}`, 'gm'), ''),
  }));
}

export function manualBlocks() {
  const docs = readdirSync(join(root, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));
  const pages = ['README.md', ...docs.map((name) => `docs/${name}`)];
  return pages.flatMap((page) => blocksIn(page, readFileSync(join(root, page), 'utf8')));
}
