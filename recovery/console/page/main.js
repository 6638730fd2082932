import { actions, confirmAndRun } from './actions.js';
import { byId, render } from './dom.js';
import { latencyPlot, pointsOf, throughputPlot } from './plots.js';
import { call, session } from './server.js';
import * as views from './views.js';

const refreshMs = 2000;
const routes = { cluster: 'members', listing: 'list' };
const state = { cluster: undefined, listing: undefined, failures: {}, shown: undefined, paused: false };
/** The latest request for each route, while it has no answer. */
const asking = {};
let acting = false;

function draw() {
  const { cluster, listing, shown } = state;
  render(byId('troubles'), views.troubles(state));
  render(byId('tiles'), views.tiles(state));
  if (listing) {
    render(byId('about'), `log ${listing.logId}`);
    render(byId('unfinished'), views.unfinished(listing));
    render(byId('acts'), views.acts(listing.acts));
  }
  if (cluster) {
    const points = pointsOf(cluster.members);
    render(byId('throughput'), throughputPlot(points, byId('throughput').clientWidth));
    render(byId('latency'), latencyPlot(points, byId('latency').clientWidth));
    render(byId('pools'), views.pools(cluster));
    render(byId('running'), views.running(cluster));
    render(byId('members'), views.members(cluster));
  }
  if (shown !== undefined) render(byId('detail-body'), views.detail(shown, state));
}

/** The routes are asked apart, because a database that hangs holds up the listing alone. */
async function load(name) {
  const request = call(routes[name]);
  asking[name] = request;
  const { answer, error } = await request.then(
    (answer) => ({ answer }),
    (error) => ({ error }),
  );
  if (asking[name] !== request) return;
  asking[name] = undefined;
  if (!session.get()) return;
  if (error?.code === 'UNAUTHORIZED') return signOut('The token is no longer accepted.');
  state[name] = answer ?? state[name];
  state.failures[name] = error?.message;
  draw();
}

function show(isSignedIn) {
  for (const element of [document.querySelector('main'), byId('pause'), byId('leave')]) element.hidden = !isSignedIn;
  byId('login').hidden = isSignedIn;
  if (isSignedIn) for (const name of Object.keys(routes)) void load(name);
  else byId('login').elements.who.focus();
}

function signOut(message) {
  session.clear();
  for (const dialog of document.querySelectorAll('dialog')) dialog.close();
  byId('login-error').textContent = message;
  show(false);
}

byId('login').addEventListener('submit', async (event) => {
  event.preventDefault();
  const { who, token } = event.target.elements;
  session.set({ who: who.value.trim(), token: token.value.trim() });
  token.value = '';
  try {
    await call('members');
    show(true);
    byId('unfinished-title').focus();
  } catch ({ message }) {
    signOut(message);
    token.focus();
  }
});

byId('leave').addEventListener('click', () => {
  session.clear();
  location.reload();
});

byId('pause').addEventListener('click', ({ target }) => {
  state.paused = !state.paused;
  target.setAttribute('aria-pressed', String(state.paused));
});

document.addEventListener('click', async ({ target }) => {
  const data = { ...target.closest('[data-action]')?.dataset };
  if (data.action === 'show') {
    state.shown = data.id;
    draw();
    byId('detail').showModal();
  } else if (data.action && !acting) {
    acting = true;
    const result = await confirmAndRun(actions[data.action](data));
    acting = false;
    if (!result) return;
    byId('detail').close();
    byId('notice').className = result.isClean === false ? 'warn' : 'good';
    byId('notice').textContent = result.text;
    // The row that had the focus is about to go.
    if (data.id !== undefined) byId('unfinished-title').focus();
    for (const name of Object.keys(routes)) void load(name);
  }
});

setInterval(() => {
  if (state.paused || document.hidden || byId('login').hidden === false) return;
  for (const name of Object.keys(routes)) if (!asking[name]) void load(name);
}, refreshMs);
addEventListener('resize', draw);
show(session.get() !== null);
