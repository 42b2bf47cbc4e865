const seconds = 120;
const samples = [];
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });

function shape(tag, attributes, text = '') {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function draw(svg, figure) {
  const now = samples.at(-1);
  const highest = Math.max(1, ...samples.flatMap(sample => sample.sinks.map(sink => sink[figure] ?? 0)));
  const unit = 10 ** Math.floor(Math.log10(highest));
  const top = Math.ceil(highest / unit) * unit;
  const x = sample => 480 - 440 * (now.at - sample.at) / seconds;
  const y = value => 130 - 122 * value / top;
  const pointsOf = index => samples
    .filter(sample => sample.sinks[index]?.[figure] !== undefined)
    .map(sample => `${x(sample)},${y(sample.sinks[index][figure])}`);
  svg.replaceChildren(
    ...[0, top / 2, top].flatMap(value => [
      shape('line', { x1: 40, x2: 480, y1: y(value), y2: y(value) }),
      shape('text', { x: 34, y: y(value) + 4, 'text-anchor': 'end' }, compact.format(value)),
    ]),
    shape('text', { x: 40, y: 147 }, '2 minutes ago'),
    shape('text', { x: 480, y: 147, 'text-anchor': 'end' }, 'now'),
    ...now.sinks.map((_, index) => shape('polyline', { class: `s${index % 6}`, points: pointsOf(index).join(' ') })));
}

export function chart(sinks) {
  const at = performance.now() / 1000;
  const last = samples.at(-1);
  const rate = (sink, before) => before && Math.max(0, sink.changes - before.changes) / (at - last.at);
  const sampleOf = (sink, index) => ({ changes: sink.changes, lag: sink.lagSeconds ?? 0, rate: rate(sink, last?.sinks[index]) });
  samples.push({ at, sinks: sinks.map(sampleOf) });
  while (at - samples[0].at > seconds) samples.shift();
  draw(document.getElementById('rate'), 'rate');
  draw(document.getElementById('lag'), 'lag');
}

// A line across a time in which cdc did not answer would show figures that nobody measured.
export function forgetSamples() {
  samples.length = 0;
}
