// Turns samples into Markdown tables.
import { table } from '../../test/torture/report.js';
import { median } from './contest.js';

const whole = (n) => Math.round(n).toLocaleString('en-US');
const hundredths = (n) => n.toFixed(2);
const range = (numbers, show) => `${show(Math.min(...numbers))} to ${show(Math.max(...numbers))}`;
export const medianOf = (samples, key) => median(samples.map((sample) => sample[key]));

function p99Of(samples) {
  const sorted = Float64Array.from(samples.flatMap(({ latenciesMs }) => latenciesMs)).sort();
  return sorted[Math.floor(sorted.length * 0.99)];
}

export function figures({ samples, clients }) {
  const hasTrips = Object.values(samples)[0][clients[0]][0].trips !== undefined;
  const rows = clients.flatMap((count) =>
    Object.entries(samples).map(([title, { [count]: rounds }]) => [
      title,
      count,
      whole(medianOf(rounds, 'perSecond')),
      range(
        rounds.map(({ perSecond }) => perSecond),
        whole,
      ),
      p99Of(rounds).toFixed(1),
      hundredths(medianOf(rounds, 'cpuMs')),
      hundredths(medianOf(rounds, 'serverCpuMs')),
      ...(hasTrips ? [medianOf(rounds, 'trips').toFixed(1)] : []),
    ]),
  );
  const head = [
    'Contender',
    'Clients',
    'A second',
    'Spread',
    'p99, ms',
    'Own CPU, ms',
    "Servers' CPU, ms",
    ...(hasTrips ? ['Trips'] : []),
  ];
  return table([head, ...rows]);
}

/** A ratio is taken within each round, where both sides met the same machine. */
export function ratios({ samples, ratios: wanted }) {
  const rows = wanted
    .filter(([, , baseline]) => samples[baseline])
    .map(([title, clients, baseline, aim, baseClients = clients]) => {
      const base = samples[baseline][baseClients];
      const each = samples[title][clients].map(({ perSecond }, round) => perSecond / base[round].perSecond);
      const ratio = median(each);
      const against = baseClients === clients ? baseline : `itself at ${baseClients}`;
      const verdict = aim === undefined ? '' : `${hundredths(aim)}${ratio < aim ? ', missed' : ''}`;
      return [title, clients, against, hundredths(ratio), range(each, hundredths), verdict];
    });
  return table([['Contender', 'Clients', 'Against', 'Ratio', 'Spread', 'Aim'], ...rows]);
}
