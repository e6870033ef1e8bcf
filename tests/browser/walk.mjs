// Goes through a page from `explain` in Chromium, and prints what it has seen as JSON.
//
//     node walk.mjs CHROMIUM PAGE FILE
//
// It asserts what has to hold for any such page. The scenario that runs it compares the rest with the
// machine. If SCREENSHOTS names a folder, it saves a picture of each step there.

import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { chromium } from "playwright-core";

const [executablePath, path, file] = process.argv.slice(2);
const url = pathToFileURL(path).href;
const browser = await chromium.launch({ executablePath });
const page = await browser.newPage({ viewport: { width: 1280, height: 900 }, reducedMotion: "reduce" });
/** @type {string[]} */
const faults = [];
page.on("console", (message) => faults.push(message.text()));
page.on("pageerror", (error) => faults.push(String(error)));
page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
page.on("request", (request) => request.url().startsWith(url) || faults.push(`a request: ${request.url()}`));

/** @param {string} selector */
const text = (selector) => page.locator(selector).innerText();

/** @param {string} name */
async function screenshot(name) {
  const folder = process.env.SCREENSHOTS;
  if (folder) await page.screenshot({ path: `${folder}/${name}.png`, fullPage: true });
}

/** Goes through all steps with the keyboard. */
async function walkSteps() {
  const steps = [];
  const ids = await page.locator("nav a").evaluateAll((links) => links.map((link) => link.getAttribute("href")?.slice(1)));
  await page.locator("nav a").first().focus();
  for (const id of ids) {
    await page.locator(`[data-step=${id}]`).waitFor();
    assert.equal(await page.locator("[data-step]:visible").count(), 1);
    steps.push({
      id,
      story: await text("[data-step]:visible"),
      transcript: await page.locator("#transcript").textContent(),
      place: await text("#place"),
      followed: await page.locator("#map .followed").evaluateAll((tiles) =>
        tiles.map((tile) => ({ text: tile.ariaLabel, isInScratch: tile.closest(".scratch") !== null }))),
      changed: await page.locator("#map .changed").count(),
    });
    await screenshot(`${id}`);
    await page.keyboard.press("ArrowRight");
  }
  return steps;
}

/** Follows the pointers from boot_params to the radix tree, and returns the headings that they lead to. */
async function followPointers() {
  await page.goto(`${url}#jump`);
  await page.reload();
  const headings = [];
  for (const name of ["setup_data", "scratch_addr", "fdt_addr", "preserved-memory-map"]) {
    await page.locator(".field", { has: page.getByText(name, { exact: true }) }).locator("button").press("Enter");
    headings.push(await text(":focus"));
  }
  await screenshot("bytes");
  return headings;
}

/** @param {string} address @param {string} order */
async function lookUp(address, order) {
  await page.fill("#address", address);
  await page.fill("#order", order);
  return text("#verdict");
}

async function checkTilesWithKeyboard() {
  await page.locator("#map .tile").first().focus();
  await page.keyboard.press("ArrowRight");
  await page.keyboard.press("Enter");
  assert.equal(await page.locator("#map .tile:focus.followed").count(), 1);
  const label = await page.locator("#map .tile").nth(1).getAttribute("aria-label");
  assert.equal(await text("#tile-text"), `${label} Follow it further`);
}

/** @param {(string | undefined)[]} ids */
async function checkPhoneInTheDark(ids) {
  const paper = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await paper();
  await page.setViewportSize({ width: 360, height: 740 });
  await page.emulateMedia({ colorScheme: "dark" });
  assert.notEqual(await paper(), light);
  await page.selectOption("#file", { label: file });
  for (const id of ids) {
    await page.goto(`${url}#${id}`);
    await page.locator(`[data-step=${id}]`).waitFor();
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, `step ${id} is too wide`);
    await screenshot(`phone-${id}`);
  }
}

try {
  await page.goto(url);
  await page.selectOption("#file", { label: file });
  const steps = await walkSteps();
  const [address, order] = [await page.inputValue("#address"), await page.inputValue("#order")];
  const seen = {
    steps,
    notes: await text("#notes"),
    address,
    order: Number(order),
    verdict: await text("#verdict"),
    path: await page.locator("#path li").allInnerTexts(),
    entries: await text("#entries"),
    headings: await followPointers(),
  };
  assert.match(await lookUp("0x1000", "0"), /key 0x10000000000001\. It is not preserved/);
  assert.match(await lookUp("0x1000", "1"), /starts at a multiple of 0x2000/);
  assert.match(await lookUp("<b>", "0"), /Type an address/);
  assert.match(await lookUp("0", "41"), /from 0 to 40/);
  assert.equal(await lookUp(address, order), seen.verdict);
  await checkTilesWithKeyboard();
  await checkPhoneInTheDark(steps.map((step) => step.id));
  assert.deepEqual(faults, []);
  console.log(JSON.stringify(seen));
} finally {
  await browser.close();
}
