// Names come from the database, so everything is set as text and nothing as markup.
import { chart, forgetSamples } from './charts.js';

const mostListed = 8;
const mostTables = 50;
const levels = {
  ok: 'ok', streaming: 'ok', copying: 'busy', waiting: 'busy',
  catchingUp: 'warning', backfillDue: 'warning', passedOver: 'warning', repairing: 'warning',
};
const byId = id => document.getElementById(id);
const words = state => state.replace(/[A-Z]/g, letter => ' ' + letter.toLowerCase());
const number = value => value.toLocaleString('en', { maximumFractionDigits: value < 100 ? 1 : 0 });
const percent = fraction => `${Math.floor(fraction * 100)}%`;
let answeredAt = null;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

// What has not changed is left in place, so that a command on the page can be selected and copied.
function fill(id, ...children) {
  const parent = byId(id);
  const old = [...parent.childNodes];
  children.forEach((child, index) => {
    const node = typeof child === 'string' ? document.createTextNode(child) : child;
    if (!old[index]) parent.append(node);
    else if (!old[index].isEqualNode(node)) old[index].replaceWith(node);
  });
  old.slice(children.length).forEach(node => node.remove());
}

function size(bytes) {
  if (bytes === null) return '–';
  const power = Math.min(4, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${['B', 'kB', 'MB', 'GB', 'TB'][power]}`;
}

const fact = (name, value, className = '') => element('div', className, element('dt', '', name), element('dd', '', `${value ?? '–'}`));

// A state that this page does not know must not look good.
const badge = (state, text = words(state)) => element('span', `badge ${levels[state] ?? 'failing'}`, text);

function showHealth(level, summary, reasons) {
  byId('state').className = `badge ${level}`;
  fill('state', summary);
  document.title = `${summary} · cdc`;
  byId('reasons').hidden = reasons.length === 0;
  byId('reasons').className = `card ${level}`;
  fill('reasons', ...reasons.map(reason => element('p', reason.level, reason.message)));
}

function showSource(status) {
  fill('database', status.database?.name ?? '–');
  fill('source',
    fact('Server', status.database?.address ?? 'not connected yet'),
    fact('Slot', status.slot),
    fact('Retained WAL', size(status.retainedWalBytes)),
    fact('End of WAL', status.walEnd),
    fact('Confirmed', status.confirmed));
}

function sinkCard(sink, index, isReading) {
  const letters = sink.deadLettersWaiting ?? sink.deadLetters;

  // A sink that is given nothing has not shown that it works.
  const state = sink.state === 'ok' && !isReading ? 'waiting' : sink.state;
  return element('div', 'card sink',
    element('h2', '',
      element('span', `swatch s${index % 6}`), element('b', '', sink.name), element('span', 'faint', sink.type ?? ''), badge(state)),
    element('dl', '',
      fact('Changes', number(sink.changes)),
      fact('Lag', `${size(sink.lagBytes)}, ${sink.lagSeconds?.toFixed(1) ?? '–'} s`),
      fact('Buffer', size(sink.bufferBytes)),
      fact('Retries', number(sink.retries)),
      fact('Dead letters', number(letters), letters > 0 ? 'letters' : '')));
}

function showSinks(status) {
  const isReading = status.state === 'streaming' || status.state === 'snapshot';
  const cards = status.sinks.map((sink, index) => sinkCard(sink, index, isReading));
  fill('sinks', ...cards.length ? cards : [element('p', 'card', 'This instance feeds no sink at the moment.')]);
}

// The status is asked for one entry more than is shown, which tells whether there are more.
function shortened(rows) {
  const rest = rows.length > mostListed ? [element('p', 'faint', 'There are more. The list of tables below counts them all.')] : [];
  return [...rows.slice(0, mostListed), ...rest];
}

function showCopies(status) {
  const bar = (label, fraction, className = '') => element('div', `copy ${className}`,
    element('span', '', label), Object.assign(element('progress', ''), { value: fraction }), percent(fraction));
  const all = status.copyProgress;
  byId('copies').hidden = status.snapshots.length === 0;
  fill('copy-list',
    ...all ? [bar(`In all, with ${number(all.tablesLeft)} table(s) left`, all.fraction, 'all')] : [],
    ...shortened(status.snapshots.map(copy => bar(`${copy.table} → ${copy.sink}`, copy.fraction))));

  const due = Object.entries(status.backfillsDue).map(([table, advice]) => element('p', '', element('b', '', table), `: ${advice}`));
  byId('due').hidden = due.length === 0;
  fill('due-list', ...shortened(due));
}

// An error that still stands is among the reasons at the top. One that has passed is only a footnote.
function showLastError({ lastError, sinks, health }) {
  byId('error').hidden = !lastError || health.reasons.some(reason => reason.message.includes(lastError.message));
  if (!lastError) return;
  const sink = sinks.find(each => each.lastError?.message === lastError.message);
  const where = sink ? `, in the sink ${sink.name}` : '';
  fill('error', `The last error was at ${new Date(lastError.at).toLocaleString()}${where}: ${lastError.message}`);
}

function tableRows(table) {
  const text = table.state === 'copying' ? `copying ${percent(table.fraction)}` : words(table.state);
  const row = element('tr', '',
    element('td', '', element('bdi', '', table.table)),
    element('td', '', badge(table.state, text)),
    element('td', 'wide', table.sinks.join(', ') || '–'),
    element('td', 'number', number(table.changesPerSecond)),
    element('td', 'number wide', number(table.changes)));
  if (!table.advice) return [row];
  return [row, element('tr', '', Object.assign(element('td', 'advice faint', table.advice), { colSpan: 5 }))];
}

async function get(route) {
  const answer = await fetch(route, { signal: AbortSignal.timeout(5000) });
  if (!answer.ok) throw new Error(`${route} answers ${answer.status}`);
  return answer.json();
}

async function showTables() {
  const match = byId('match').value;
  const list = await get(`tables?${new URLSearchParams({ match, limit: mostTables })}`);
  if (match !== byId('match').value) return;
  const states = Object.entries(list.states).filter(([, count]) => count > 0);
  const rest = list.matched - list.tables.length;
  byId('tables').hidden = list.total === 0;
  fill('table-states', states.map(([state, count]) => `${number(count)} ${words(state)}`).join(', '));
  fill('table-rows', ...list.tables.flatMap(tableRows));
  if (list.matched === 0) fill('table-rest', 'No table has that in its name.');
  else fill('table-rest', rest > 0 ? `${number(rest)} more are not shown. Find a table by its name.` : '');
}

function show(status) {
  answeredAt = new Date();
  Object.assign(document.querySelector('main'), { hidden: false, className: '' });
  showHealth(status.health.level, status.health.summary, status.health.reasons);
  showSource(status);
  showSinks(status);
  showCopies(status);
  showLastError(status);
  byId('charts').hidden = status.sinks.length === 0;
  chart(status.sinks);
}

function showSilence() {
  const age = answeredAt ? ` The figures below are from ${answeredAt.toLocaleString()}.` : '';
  const message = `cdc does not answer, so it may have stopped. Its log and cdc status say why.${age}`;
  showHealth('failing', 'not answering', [{ level: 'failing', message }]);
  document.querySelector('main').className = 'stale';
  for (const old of document.querySelectorAll('main .badge')) old.replaceWith(element('span', 'badge', 'unknown'));
  forgetSamples();
}

async function poll() {
  try {
    show(await get(`status?limit=${mostListed + 1}`));

    // A tab in the background shows only its title.
    if (!document.hidden) await showTables();
  } catch {
    showSilence();
  }

  setTimeout(poll, 1000);
}

byId('match').addEventListener('input', () => showTables().catch(showSilence));
poll();
