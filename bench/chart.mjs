import { figure } from './support.mjs';

const [WIDTH, LABELS, BARS, LINE] = [780, 250, 440, 18];

/** A bar for each library, scaled to the fastest in its workload, with the range of its rounds. */
export function chart(measured) {
  const parts = [];
  let y = 22;
  const text = (x, content, attributes = '') =>
    parts.push(`<text x="${x}" y="${y}" ${attributes}>${content}</text>`);
  text(12, 'Calls a second: the median, and the range of rounds. Longer is better.', 'fill="#555"');
  for (const { title, results } of measured) {
    y += LINE + 12;
    text(12, title, 'font-weight="bold"');
    const scale = (rate) => Math.round((BARS * rate) / Math.max(...results.map(({ high }) => high)));
    for (const { name, rate, low, high } of results) {
      y += LINE;
      text(LABELS - 8, name, 'text-anchor="end"');
      const fill = name === 'tidemark' ? '#0b7285' : '#adb5bd';
      parts.push(
        `<rect x="${LABELS}" y="${y - 11}" width="${Math.max(1, scale(rate))}" height="13" fill="${fill}"/>`,
      );
      parts.push(`<path d="M${LABELS + scale(low)} ${y - 4.5}H${LABELS + scale(high)}" stroke="#212529"/>`);
      text(LABELS + scale(high) + 6, figure(rate));
    }
  }
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${y + LINE}" width="${WIDTH}" font-family="sans-serif" font-size="12">
<rect width="100%" height="100%" fill="#fff"/>
${parts.join('\n')}
</svg>
`;
}
