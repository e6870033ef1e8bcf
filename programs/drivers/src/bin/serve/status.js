// Asks the server for its status ten times a second, and plots how long each answer takes.

const SHOWN = 140;
/** @type {{kernel: string, millis: number}[]} */
const samples = [];
let failed = 0;

/**
 * @param {string} id
 * @param {string | number} value
 */
function show(id, value) {
  document.getElementById(id)?.replaceChildren(String(value));
}

function draw() {
  const pen = document.querySelector("canvas")?.getContext("2d");
  if (!pen) return;
  const { width, height } = pen.canvas;
  const step = width / SHOWN;
  const longest = Math.max(...samples.map((sample) => sample.millis));
  pen.clearRect(0, 0, width, height);
  for (const [at, sample] of samples.entries()) {
    const bar = (sample.millis / Math.max(10, longest)) * (height - 44);
    pen.fillStyle = "#178a7f";
    pen.fillRect(at * step, height - bar, step - 2, bar);
    if (at > 0 && sample.kernel !== samples[at - 1].kernel) {
      pen.fillStyle = "#d22";
      pen.fillRect(at * step - 2, 40, 2, height);
    }
  }
  pen.fillStyle = "#555";
  pen.font = "26px system-ui, sans-serif";
  pen.fillText(`longest: ${longest.toFixed(0)} ms`, 10, 30);
}

async function ask() {
  const start = performance.now();
  try {
    const { kernel, requests, age } = await (await fetch("/status")).json();
    samples.push({ kernel, millis: performance.now() - start });
    samples.splice(0, samples.length - SHOWN);
    show("kernel", kernel);
    show("requests", requests);
    show("age", `${age.toFixed(1)} s`);
    draw();
  } catch {
    show("failed", ++failed);
  }
  setTimeout(ask, 100);
}

ask();
