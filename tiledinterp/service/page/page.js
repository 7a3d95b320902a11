// The list of jobs. Whatever comes from the service is set as text, and never as HTML.
const REFRESH_MS = 1000;
const LISTED = 200;

const byId = (id) => document.getElementById(id);
const isActive = (job) => job.status === "accepted" || job.status === "running";
const rows = new Map();
let chosen = null; // the ID of the job whose details are shown
let shown = ""; // that ID and its status, once its details have been asked for

async function ask(route, method = "GET") {
  const headers = { Authorization: `Bearer ${sessionStorage.token}` };
  const response = await fetch(route, { method, headers }).catch(() => {
    throw new Error("The service does not answer. This page keeps trying.");
  });
  if (response.status === 401) {
    signOut();
    throw new Error("That token is not valid.");
  }
  if (!response.ok) throw new Error((await response.json()).detail);
  return response;
}

const askJson = async (route) => (await ask(route)).json();

function complain(error) {
  byId("problem").textContent = error?.message ?? "";
  byId("problem").hidden = !error;
}

function showSignedIn(isSignedIn) {
  byId("sign-in").hidden = isSignedIn;
  byId("signed-in").hidden = byId("sign-out").hidden = byId("caller").hidden = !isSignedIn;
}

function signOut() {
  sessionStorage.clear();
  rows.clear();
  byId("jobs").replaceChildren();
  chosen = null;
  shown = "";
  byId("details").hidden = true;
  showSignedIn(false);
}

function newRow(job) {
  const row = byId("row").content.firstElementChild.cloneNode(true);
  const created = new Date(job.created).toLocaleString([], { dateStyle: "short", timeStyle: "short" });
  for (const [part, text] of Object.entries({ output: job.output, user: job.user, created })) {
    row.querySelector(`.${part}`).textContent = text;
  }
  row.dataset.job = job.jobID;
  row.querySelector(".output").onclick = () => {
    chosen = job.jobID;
    refresh();
  };
  row.querySelector(".cancel").onclick = () => ask(`jobs/${job.jobID}`, "DELETE").then(refresh, complain);
  return row;
}

// Rows are changed in place, so that a refresh takes neither the focus nor a click.
function showJobs(jobs) {
  for (const job of jobs.toReversed()) {
    if (!rows.has(job.jobID)) byId("jobs").prepend(rows.set(job.jobID, newRow(job)).get(job.jobID));
    const row = rows.get(job.jobID);
    row.dataset.status = row.querySelector(".status").textContent = job.status;
    row.ariaCurrent = String(job.jobID === chosen);
    row.querySelector("progress").value = job.progress;
    row.querySelector(".message").textContent = job.status === "successful" ? "" : job.message;
    row.querySelector(".cancel").hidden = !isActive(job);
  }
  byId("no-jobs").hidden = jobs.length > 0;
}

function showQueue({ caller, users }) {
  const loads = users.map((one) => `${one.user} has ${one.running} running and ${one.waiting} waiting`);
  byId("caller").textContent = caller;
  byId("queue").textContent = loads.length ? `On the service, ${loads.join("; ")}.` : "The workers are free.";
}

const element = (tag, textContent) => Object.assign(document.createElement(tag), { textContent });
const rounded = (number) => String(Number(Number(number).toPrecision(6)));
const lines = (table, write) => Object.entries(table).map(([name, one]) => `${name}: ${write(one)}`).join("\n");

function showResults(job, { grid, summary: { value: summary } }) {
  const facts = {
    Points: `${summary.points_used.toLocaleString()} used, ${summary.points_dropped.toLocaleString()} dropped`,
    Steps: lines(summary.steps, String),
    Method: summary.method,
    "CV error": lines(summary.cv_rmse, rounded),
    Values: lines(summary.value_range, (ends) => (ends ? ends.map(rounded).join(" to ") : "empty")),
    Time: `${summary.seconds.toFixed(1)} s`,
    URL: grid.href,
  };
  const known = Object.entries(facts).filter(([, text]) => text);
  byId("summary").replaceChildren(...known.flatMap(([name, text]) => [element("dt", name), element("dd", text)]));
  byId("notices").replaceChildren(...summary.notices.map((text) => element("li", text)));
  byId("download").hidden = !grid.href.startsWith("http") || grid.type.endsWith("zarr");
  byId("download").onclick = () => download(job).catch(complain);
}

async function download(job) {
  const name = job.output.split("/").pop();
  const content = await (await ask(`jobs/${job.jobID}/files/${encodeURIComponent(name)}`)).blob();
  const link = Object.assign(document.createElement("a"), { href: URL.createObjectURL(content), download: name });
  link.click();
  URL.revokeObjectURL(link.href);
}

async function showDetails(job) {
  const state = `${job.jobID} ${job.status}`;
  const isNew = shown !== state;
  shown = state;
  byId("details").hidden = false;
  byId("title").textContent = job.output;
  if (isNew || isActive(job)) byId("message").textContent = `Job ${job.jobID}: ${job.message}`;
  if (isNew) {
    for (const id of ["summary", "notices", "log"]) byId(id).replaceChildren();
    byId("map").hidden = byId("download").hidden = true;
  }
  // The user may choose another job while a request is under way.
  const thenShow = (request, show) => request.then((answer) => shown === state && show(answer));
  if (isNew || isActive(job)) {
    await thenShow(ask(`jobs/${job.jobID}/log`).then((reply) => reply.text()), (text) => (byId("log").textContent = text));
  }
  if (!isNew || job.status !== "successful") return;
  await thenShow(askJson(`jobs/${job.jobID}/results`), (results) => showResults(job, results));
  await thenShow(ask(`jobs/${job.jobID}/map.png`).then((reply) => reply.blob()), (image) => {
    URL.revokeObjectURL(byId("map").src);
    Object.assign(byId("map"), { src: URL.createObjectURL(image), hidden: false });
  });
}

async function refresh() {
  if (!sessionStorage.token) return showSignedIn(false);
  try {
    const [{ jobs }, queue] = await Promise.all([askJson(`jobs?limit=${LISTED}`), askJson("queue")]);
    if (!sessionStorage.token) return;
    chosen ??= jobs[0]?.jobID;
    showSignedIn(true);
    showQueue(queue);
    showJobs(jobs);
    complain(null);
    const job = jobs.find((one) => one.jobID === chosen);
    if (job) showDetails(job).catch((error) => byId("message").append(` ${error.message}`));
  } catch (error) {
    complain(error);
  }
}

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = byId("token").value.trim().replace(/[^ -~]/g, "?"); // a header takes only ASCII
  byId("token").value = "";
  refresh();
};
byId("sign-out").onclick = signOut;

(async function keepRefreshing() {
  await refresh();
  setTimeout(keepRefreshing, REFRESH_MS);
})();
