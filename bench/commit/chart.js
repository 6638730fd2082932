// Draws the two-database cases as bars.
import { medianOf } from './report.js';

const [labelWidth, barsWidth, valueWidth, rowHeight, margin] = [130, 210, 60, 22, 16];
const panelWidth = labelWidth + barsWidth + valueWidth;

function panel({ title, samples }, clients, x, y) {
  const rates = Object.entries(samples).map(([name, rounds]) => [name, medianOf(rounds[clients], 'perSecond')]);
  const highest = Math.max(...rates.map(([, rate]) => rate));
  const bars = rates.map(([name, rate], row) => {
    const top = (row + 0.6) * rowHeight;
    const width = Math.round((barsWidth * rate) / highest);
    const fill = name.startsWith('unanim') ? '#1f6feb' : '#9aa4af';
    return `<text x="${labelWidth - 8}" y="${top + 13}" text-anchor="end">${name}</text>
<rect x="${labelWidth}" y="${top}" width="${width}" height="${rowHeight - 5}" fill="${fill}"/>
<text x="${labelWidth + width + 6}" y="${top + 13}">${Math.round(rate).toLocaleString('en-US')}</text>`;
  });
  const heading = `${title}, ${clients} ${clients > 1 ? 'clients' : 'client'}`;
  return `<g transform="translate(${x} ${y})"><text font-weight="bold">${heading}</text>\n${bars.join('\n')}</g>`;
}

export function chart(results) {
  const panelHeight = (Object.keys(results[0].samples).length + 2) * rowHeight;
  const [width, height] = [2 * (panelWidth + margin), results.length * panelHeight + 2 * rowHeight];
  const panels = results.flatMap((result, row) =>
    result.clients.map((clients, column) =>
      panel(result, clients, margin + column * panelWidth, 2.6 * rowHeight + row * panelHeight),
    ),
  );
  const title = 'Transactions a second, median of the rounds. Each panel has its own scale.';
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" font-family="sans-serif" font-size="13">
<title>${title}</title>
<rect width="100%" height="100%" fill="#fff"/>
<text x="${margin}" y="${rowHeight}" fill="#555">${title}</text>
${panels.join('\n')}
</svg>
`;
}
