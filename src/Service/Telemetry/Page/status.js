'use strict';

// Names come from the database, so everything is set as text and nothing as markup.
const seconds = 120;
const samples = [];
const byId = id => document.getElementById(id);
const compact = new Intl.NumberFormat('en', { notation: 'compact', maximumFractionDigits: 1 });
const words = state => state.replace(/[A-Z]/g, letter => ' ' + letter.toLowerCase());

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

function shape(tag, attributes, text = '') {
  const made = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return made;
}

function size(bytes) {
  if (bytes === null) return '–';
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const facts = pairs => Object.entries(pairs).map(([name, value]) => element('div', '', element('dt', '', name), element('dd', '', `${value ?? '–'}`)));

function showState(text, kind) {
  Object.assign(byId('state'), { textContent: text, className: `badge ${kind}` });
}

function chart(svg, figure) {
  const now = samples.at(-1);
  const values = samples.flatMap(sample => sample.sinks.map(sink => sink[figure]));
  const unit = 10 ** Math.floor(Math.log10(Math.max(1, ...values)));
  const top = Math.ceil(Math.max(1, ...values) / unit) * unit;
  const y = value => 130 - 122 * value / top;
  svg.replaceChildren(
    ...[0, top / 2, top].flatMap(value => [
      shape('line', { x1: 40, x2: 480, y1: y(value), y2: y(value) }),
      shape('text', { x: 34, y: y(value) + 4, 'text-anchor': 'end' }, compact.format(value)),
    ]),
    shape('text', { x: 40, y: 147 }, '2 minutes ago'),
    shape('text', { x: 480, y: 147, 'text-anchor': 'end' }, 'now'),
    ...now.sinks.map((_, index) => shape('polyline', {
      class: `s${index % 6}`,
      points: samples.filter(sample => sample.sinks[index]).map(sample => `${480 - 440 * (now.at - sample.at) / seconds},${y(sample.sinks[index][figure])}`).join(' '),
    })));
}

function record(status) {
  const at = performance.now() / 1000, last = samples.at(-1);
  const rate = (sink, before) => before ? Math.max(0, sink.changes - before.changes) / (at - last.at) : 0;
  samples.push({ at, sinks: status.sinks.map((sink, index) => ({ changes: sink.changes, lag: sink.lagSeconds ?? 0, rate: rate(sink, last?.sinks[index]) })) });
  while (at - samples[0].at > seconds) samples.shift();
}

function sinkCard(sink, index) {
  return element('div', 'card sink',
    element('h2', '', element('span', `swatch s${index % 6}`), element('b', '', sink.name), element('span', `badge ${sink.state}`, words(sink.state))),
    element('dl', '', ...facts({
      Changes: sink.changes.toLocaleString('en'),
      Lag: `${size(sink.lagBytes)}, ${sink.lagSeconds?.toFixed(1) ?? '–'} s`,
      Buffer: size(sink.bufferBytes),
      Retries: sink.retries,
      'Dead letters': sink.deadLetters,
    })),
    ...sink.state === 'ok' || !sink.lastError ? [] : [element('p', '', sink.lastError.message)]);
}

function show(status) {
  showState(words(status.state), status.state);
  byId('slot').textContent = status.slot;
  byId('source').replaceChildren(...facts({ 'End of WAL': status.walEnd, Confirmed: status.confirmed, 'Retained WAL': size(status.retainedWalBytes) }));
  byId('sinks').replaceChildren(...status.sinks.length ? status.sinks.map(sinkCard) : [element('p', 'card', 'This instance does not hold the state, so it feeds no sink.')]);

  byId('error').hidden = !status.lastError;
  if (status.lastError) {
    const sink = status.sinks.find(each => each.lastError?.message === status.lastError.message);
    byId('error-at').textContent = new Date(status.lastError.at).toLocaleString();
    byId('error-text').textContent = (sink ? `${sink.name}: ` : '') + status.lastError.message;
  }

  const copies = [
    ...status.snapshots.map(copy => element('div', 'copy',
      element('span', '', `${copy.table} → ${copy.sink}`), Object.assign(element('progress', ''), { value: copy.fraction }), `${Math.floor(copy.fraction * 100)}%`)),
    ...Object.entries(status.backfillsDue).map(([table, advice]) => element('p', '', `A backfill of ${table} is due: ${advice}`)),
  ];
  byId('copies').hidden = copies.length === 0;
  byId('copy-list').replaceChildren(...copies);

  record(status);
  chart(byId('rate'), 'rate');
  chart(byId('lag'), 'lag');
}

async function poll() {
  try {
    show(await (await fetch('status', { signal: AbortSignal.timeout(5000) })).json());
  } catch {
    showState('not answering', 'gone');
  }

  setTimeout(poll, 1000);
}

poll();
