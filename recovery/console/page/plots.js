import { duration, h, number, svg } from './dom.js';

const slotsPerMinute = 12;
const box = { height: 156, left: 52, top: 14, bottom: 136 };

/** Adds up the members' slots, newest first. */
export function pointsOf(members) {
  const pulses = members.flatMap(({ status }) => (status ? [status.pulse] : []));
  return Array.from({ length: Math.max(0, ...pulses.map(({ length }) => length)) }, (_, back) => {
    // A slot that has only just begun says too little, so the one before it stands in.
    const slots = pulses.flatMap((pulse) => pulse[back + (pulse[0].spanMs < 1000 && pulse[1] ? 1 : 0)] ?? []);
    const rate = (name) => slots.reduce((sum, slot) => sum + (slot[name] * 1000) / Math.max(1000, slot.spanMs), 0);
    const durations = slots.flatMap((slot) => slot.durations).sort(([a], [b]) => a - b);
    if (slots.length === 0) return {};
    return {
      committed: rate('committed'),
      failed: rate('failed'),
      p50: share(durations, 0.5),
      p99: share(durations, 0.99),
    };
  });
}

function share(durations, part) {
  let left = part * durations.reduce((sum, [, count]) => sum + count, 0);
  for (const [ms, count] of durations) {
    left -= count;
    if (left <= 0) return ms;
  }
  return undefined;
}

export const throughputPlot = (points, width) =>
  plot(points, width, { committed: 'Committed', failed: 'Not committed' }, (value) => `${number(value)}/s`);

export const latencyPlot = (points, width) => plot(points, width, { p50: 'Median', p99: '99th percentile' }, duration);

function plot(points, width, names, format) {
  const keys = Object.keys(names);
  const highest = Math.max(1, ...points.flatMap((point) => keys.map((key) => point[key] ?? 0)));
  const power = 10 ** Math.floor(Math.log10(highest));
  const max = [1, 2, 3, 4, 6, 8, 10].find((step) => step * power >= highest) * power;
  const minutes = Math.max(1, Math.ceil((points.length - 1) / slotsPerMinute));
  const right = width - 6;
  const x = (back) => (right - ((right - box.left) * back) / (minutes * slotsPerMinute)).toFixed(1);
  const y = (value) => (box.bottom - ((box.bottom - box.top) * value) / max).toFixed(1);
  const style = (at) => (at === 0 ? 'first' : 'second');
  const now = (key) => `${names[key]}: ${points[0]?.[key] === undefined ? 'none now' : format(points[0][key])}`;

  const grid = [0, max / 2, max].flatMap((value) => [
    svg('line', { class: 'grid', x1: box.left, x2: right, y1: y(value), y2: y(value) }),
    svg('text', { x: box.left - 6, y: y(value), dy: 4, 'text-anchor': 'end' }, format(value)),
  ]);
  const times = Array.from({ length: minutes + 1 }, (_, ago) => {
    const anchor = { 0: 'end', [minutes]: 'start' }[ago] ?? 'middle';
    const place = { x: x(ago * slotsPerMinute), y: box.height - 4, 'text-anchor': anchor };
    return svg('text', place, ago === 0 ? 'now' : `${ago} min ago`);
  });
  const lines = keys.flatMap((key, at) => {
    const steps = points.map(({ [key]: value }, back) => {
      if (value === undefined) return '';
      return points[back - 1]?.[key] === undefined ? `M${x(back)} ${y(value)}h0` : `L${x(back)} ${y(value)}`;
    });
    const latest = points[0]?.[key];
    return [
      svg('path', { class: `series ${style(at)}`, d: steps.join('') }),
      latest !== undefined && svg('circle', { class: `dot ${style(at)}`, cx: x(0), cy: y(latest), r: 3 }),
    ];
  });
  const label = keys.map(now).join('. ');
  return [
    h(
      'p',
      { class: 'legend' },
      keys.map((key, at) => h('span', { class: style(at) }, now(key))),
    ),
    svg('svg', { role: 'img', 'aria-label': label, viewBox: `0 0 ${width} ${box.height}` }, grid, times, lines),
  ];
}
