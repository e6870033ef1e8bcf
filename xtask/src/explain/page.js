// Draws the recording that `page.rs` has put into the page. All text from the machine, such as a file's
// name, enters the page as a text node, and so never as markup.

/**
 * @typedef {{start: number, end: number}} Span
 * @typedef {{addr: number | null, tiles: number[]}} Place
 * @typedef {{id: string, uses: string[][], places: (Place | null)[], freeBlocks: number[] | null,
 *   transcript: string}} Step
 * @typedef {{record: number | null, order: number, window: number, mask: string, bytes: number,
 *   addr: number | null}} Entry
 * @typedef {{name: string, size: number, entries: Entry[], entryCount: number}} StoredFile
 * @typedef {{offset: number, bytes: string, name: string, value: string, meaning: string,
 *   target: number | null}} Field
 * @typedef {{title: string, addr: number, introduction: string, fields: Field[]}} Structure
 * @typedef {{facts: Record<string, string | null>, notes: string[], tiles: Span[], steps: Step[],
 *   zones: {span: Span, title: string, isScratch: boolean}[], files: StoredFile[],
 *   tree: {root: number, nodes: Record<string, Record<string, string>>}, structures: Structure[]}} Recording
 * @typedef {{addr: bigint, order: number}} Block
 * @typedef {{level: number, node: bigint, index: number, word: bigint}} Visit
 */

/** @type {Record<string, {letter: string, text: string}>} */
const USES = {
  free: { letter: "·", text: "free" },
  unknown: { letter: "?", text: "may hold data" },
  abandoned: { letter: "–", text: "not preserved" },
  other: { letter: "#", text: "other data of the kernel" },
  initrd: { letter: "R", text: "the initrd, with the kernel's read-only files" },
  kernel: { letter: "K", text: "the running kernel" },
  successor: { letter: "N", text: "loaded for the next kernel" },
  boot: { letter: "B", text: "boot_params, and what the loader has put beside them" },
  preserved: { letter: "P", text: "other preserved data" },
  file: { letter: "F", text: "a file" },
  index: { letter: "X", text: "the index of the files" },
  tree: { letter: "T", text: "the radix tree" },
  fdt: { letter: "D", text: "the root FDT, or what it names" },
};
const MAX_ORDER = 40;
const PAGE_SIZE = 4096;

/** @param {string} id */
function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no element ${id}`);
  return found;
}

/** @type {Recording} */
const recording = JSON.parse(byId("recording").textContent ?? "");
const fileChoice = /** @type {HTMLSelectElement} */ (byId("file"));
const addressInput = /** @type {HTMLInputElement} */ (byId("address"));
const orderInput = /** @type {HTMLInputElement} */ (byId("order"));
/** @type {HTMLButtonElement[]} */
const tileButtons = [];
let stepNumber = 0;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
function make(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children);
  return element;
}

/** @param {string} text @param {() => void} act */
function makeLink(text, act) {
  const button = make("button", "link", text);
  button.type = "button";
  button.addEventListener("click", act);
  return button;
}

/** @param {number | bigint} number */
const hex = (number) => `0x${number.toString(16)}`;

/** @param {number | bigint} number */
const hexCode = (number) => make("code", "", hex(number));

/** @param {number} bytes */
function size(bytes) {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), 4);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["bytes", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** @param {Span} span */
const range = (span) => `${hex(span.start)}–${hex(span.end)}`;

// The radix tree.

/** @param {Block} block */
function keyOf({ addr, order }) {
  return (1n << BigInt(52 - order)) | (addr >> BigInt(12 + order));
}

/**
 * The nodes that lead to the bit of `block`, for as long as there are any. Level 0 is the leaf.
 * @param {Block} block
 */
function pathOf(block) {
  /** @type {Visit[]} */
  const path = [];
  let node = BigInt(recording.tree.root);
  for (let level = 5; level >= 0 && node !== 0n; level--) {
    const index = Number((keyOf(block) >> BigInt(6 + 9 * level)) & 511n);
    const word = BigInt(recording.tree.nodes[node.toString()]?.[index] ?? 0);
    path.push({ level, node, index, word });
    node = word;
  }
  return path;
}

/** @param {Block} block */
function isPreserved(block) {
  const leaf = pathOf(block).find((visit) => visit.level === 0);
  return leaf !== undefined && ((leaf.word >> (keyOf(block) & 63n)) & 1n) === 1n;
}

/**
 * The preserved block, of whatever order, that `addr` lies in.
 * @param {bigint} addr
 * @returns {Block | undefined}
 */
function blockAround(addr) {
  const blocks = Array.from({ length: MAX_ORDER + 1 }, (_, order) => {
    const shift = BigInt(12 + order);
    return { addr: (addr >> shift) << shift, order };
  });
  return blocks.find(isPreserved);
}

// Following a file or a block.

/** The block in the form, or else what is wrong with it. @returns {Block | string} */
function typedBlock() {
  const [address, order] = [addressInput.value.trim().replaceAll("_", ""), orderInput.value.trim()];
  if (!/^(0x[0-9a-f]+|[0-9]+)$/i.test(address)) return "Type an address, such as 0x200000 or 2097152.";
  if (!/^[0-9]+$/.test(order) || Number(order) > MAX_ORDER) return `An order is a number from 0 to ${MAX_ORDER}.`;
  const [addr, bytes] = [BigInt(address), 1n << BigInt(12 + Number(order))];
  if (addr >= 1n << 52n) return "A physical address has at most 52 bits.";
  if (addr % bytes !== 0n) {
    const reading = /^0x/i.test(address) ? "" : ` Without 0x, ${address} is read as a decimal number.`;
    return `A block of order ${Number(order)} starts at a multiple of ${hex(bytes)}, such as ${hex(addr - (addr % bytes))}.${reading}`;
  }
  return { addr, order: Number(order) };
}

/** @param {Block} block @param {string} file The number of the file that it belongs to, or "". */
function follow(block, file) {
  [addressInput.value, orderInput.value, fileChoice.value] = [hex(block.addr), String(block.order), file];
  showFollowed();
}

function followChosenFile() {
  const entry = chosenFile()?.entries[0];
  if (entry?.addr != null) {
    follow({ addr: BigInt(entry.addr), order: entry.order }, fileChoice.value);
    return;
  }
  if (entry) addressInput.value = "";
  showFollowed();
}

/** @param {number} addr */
function followAddress(addr) {
  const page = { addr: BigInt(addr - (addr % PAGE_SIZE)), order: 0 };
  const tile = recording.tiles.findIndex(({ start, end }) => start <= addr && addr < end);
  const file = recording.steps[stepNumber].places.findIndex((place) => place?.tiles.includes(tile));
  const block = blockAround(page.addr);
  if (file >= 0 && !block) {
    // The file has yet to move, so its key comes from another address.
    fileChoice.value = String(file);
    followChosenFile();
  } else {
    follow(block ?? page, file < 0 ? "" : String(file));
  }
}

/** @returns {StoredFile | undefined} */
const chosenFile = () => (fileChoice.value === "" ? undefined : recording.files[Number(fileChoice.value)]);

function showFollowed() {
  const [block, file] = [typedBlock(), chosenFile()];
  const place = file && recording.steps[stepNumber].places[Number(fileChoice.value)];
  tileButtons.forEach((button, index) => {
    const { start, end } = recording.tiles[index];
    const overlaps =
      typeof block !== "string" && block.addr < end && block.addr + (1n << BigInt(12 + block.order)) > start;
    button.classList.toggle("followed", file ? (place?.tiles.includes(index) ?? false) : overlaps);
  });
  byId("place").replaceChildren(...(file ? describePlace(file, place ?? null) : []));
  // A file gets its key only at the load, and the steps before that have not explained keys yet.
  const isTooEarly = file !== undefined && ["cold", "write"].includes(recording.steps[stepNumber].id);
  byId("entries").replaceChildren(...(file && !isTooEarly ? describeEntries(file) : []));
  byId("details").hidden = isTooEarly || typeof block === "string";
  byId("verdict").hidden = isTooEarly || (file !== undefined && typeof block === "string");
  byId("verdict").textContent = typeof block === "string" ? block : verdict(block);
  if (typeof block !== "string") {
    showKey(block);
    showPath(block);
  }
}

/** @param {StoredFile} file @param {Place | null} place */
function describePlace(file, place) {
  const [name, handedOver] = [make("bdi", "", file.name), file.entries[0].addr];
  if (!place) return ["In this step there is no file ", name, "."];
  if (place.addr === null || handedOver === null) return ["The file ", name, " has no pages."];
  const now = ["In this step ", name, ` (${size(file.size)}) starts at `, hexCode(place.addr), "."];
  if (place.addr === handedOver) return now;
  return [...now, " The load will move it to ", hexCode(handedOver), ", and that address gives its key."];
}

/** @param {Block} block */
function verdict(block) {
  const subject = `The block of order ${block.order} at ${hex(block.addr)} has the key ${hex(keyOf(block))}`;
  if (isPreserved(block)) return `✓ ${subject}. It is preserved in this hop.`;
  if (block.order === 0 && block.addr.toString() in recording.tree.nodes) {
    return `${subject}. It is a page of the tree itself, which is not listed: the new kernel keeps it when its walk gets there.`;
  }
  const around = blockAround(block.addr);
  if (!around) return `✗ ${subject}. It is not preserved in this hop.`;
  return `✗ ${subject}, which is not in the tree. But its first page is preserved, in the block of order ${around.order} at ${hex(around.addr)}.`;
}

/**
 * The bits of `value` from `high` down to `low`, with a caption. The bit `marked` stands out.
 * @param {bigint} value @param {number} high @param {number} low @param {string} caption @param {number} marked
 */
function bitGroup(value, high, low, caption, marked = -1) {
  const digits = make("code", "");
  for (let bit = high; bit >= low; bit--) {
    const digit = String((value >> BigInt(bit)) & 1n);
    digits.append(bit === marked ? make("mark", "", digit) : make("span", digit === "0" ? "zero" : "", digit));
  }
  return make("span", "", digits, caption);
}

/** @param {Block} block */
function showKey(block) {
  const [{ addr, order }, key] = [block, keyOf(block)];
  const [shift, marker] = [12 + order, 52 - order];
  const top = Math.max(addr.toString(2).length - 1, shift);
  const levels = [5, 4, 3, 2, 1, 0].map((level) => {
    const [low, name] = [6 + 9 * level, level === 0 ? "word" : `level ${level}`];
    return bitGroup(key, low + 8, low, `${name}: ${(key >> BigInt(low)) & 511n}`, marker);
  });
  byId("key").replaceChildren(
    make("p", "", `The last 12 + ${order} bits of `, hexCode(addr), " are 0 in every block of this order, and are dropped."),
    make("div", "bits",
      bitGroup(addr, top, shift, `the block's number: ${hex(addr >> BigInt(shift))}`),
      bitGroup(addr, shift - 1, 0, "dropped")),
    make("p", "", `The marker is bit 52 − ${order} = ${marker}. With the block's number below it, the key is `, hexCode(key), "."),
    make("div", "bits", ...levels, bitGroup(key, 5, 0, `bit: ${key & 63n}`, marker)),
  );
}

/** @param {Block} block */
function showPath(block) {
  const bit = Number(keyOf(block) & 63n);
  const items = pathOf(block).map(({ level, node, index, word }) => {
    const where = make("span", "", "at ", hexCode(node));
    if (level === 0) {
      const bits = make("div", "bits", bitGroup(word, 63, 0, `bit ${bit} is ${(word >> BigInt(bit)) & 1n}`, bit));
      return make("li", "leaf", make("b", "", "Leaf"), where, make("span", "", `has as its word ${index}`), bits);
    }
    const target = word === 0n ? ["is 0, so the path ends"] : ["→ ", hexCode(word)];
    return make("li", "", make("b", "", `Level ${level}`), where, make("span", "", `entry ${index} `, ...target));
  });
  byId("path").replaceChildren(...items);
}

/** @param {StoredFile} file */
function describeEntries(file) {
  const items = [];
  for (const { record, order, window, mask, bytes, addr } of file.entries) {
    if (record === null) continue;
    const item = make("li", "", "The record at ", hexCode(record), ` has order ${order}, window `,
      hexCode(window), ", mask ", make("code", "", mask), ` and ${bytes} bytes. `);
    if (addr !== null) {
      item.append(makeLink(`Follow ${hex(addr)}`, () => follow({ addr: BigInt(addr), order }, fileChoice.value)));
    }
    items.push(item);
  }
  if (items.length === 0) return [];
  if (file.entryCount > items.length) items.push(make("li", "", `${file.entryCount - items.length} more records follow.`));
  return [
    make("h4", "", "The file in the store's index"),
    make("p", "", "The tree keeps the blocks alive, and the index says whose they are. Each record has the file's name and up to 64 blocks: bit i of its mask stands for the block with the number 64 × window + i."),
    make("ul", "", ...items),
  ];
}

// The map.

function buildMap() {
  for (const { span, title, isScratch } of recording.zones) {
    const row = make("div", "tiles");
    recording.tiles.forEach((tile, index) => {
      if (span.start <= tile.start && tile.end <= span.end) row.append(buildTile(tile, index));
    });
    const heading = make("p", "", make("b", "", title), make("code", "", `${range(span)}, ${size(span.end - span.start)}`));
    byId("map").append(make("div", isScratch ? "zone scratch" : "zone", heading, row));
  }
}

/** @param {Span} tile @param {number} index */
function buildTile(tile, index) {
  const button = make("button", "tile");
  // The width grows with the logarithm of the size.
  const doublings = Math.log2((tile.end - tile.start) / PAGE_SIZE);
  button.style.flex = `${doublings ** 2} 0 ${1.3 + (doublings >= 7 ? 3.2 : doublings / 5)}rem`;
  button.tabIndex = index === 0 ? 0 : -1;
  button.addEventListener("click", () => {
    followAddress(tile.start);
    // The details lie further down, and may be out of sight.
    const more = makeLink("Follow it further", () => byId("follow-title").focus());
    byId("tile-text").replaceChildren(`${describeTile(index)} `, more);
  });
  button.addEventListener("pointerenter", () => { byId("tile-text").textContent = describeTile(index); });
  button.addEventListener("focus", () => {
    byId("tile-text").textContent = describeTile(index);
    for (const other of tileButtons) other.tabIndex = other === button ? 0 : -1;
  });
  button.addEventListener("keydown", (event) => {
    /** @type {Record<string, number>} */
    const targets = { ArrowLeft: index - 1, ArrowRight: index + 1, Home: 0, End: tileButtons.length - 1 };
    if (event.key in targets) {
      event.preventDefault();
      tileButtons[targets[event.key]]?.focus();
    }
  });
  tileButtons[index] = button;
  return button;
}

/** What the tile was in the step before, if that was something else. @param {number} index */
function formerUse(index) {
  const former = recording.steps[stepNumber - 1]?.uses[index][0];
  return former === recording.steps[stepNumber].uses[index][0] ? undefined : former;
}

/** @param {number} index */
function describeTile(index) {
  const [tile, step, former] = [recording.tiles[index], recording.steps[stepNumber], formerUse(index)];
  const files = recording.files.filter((_, number) => step.places[number]?.tiles.includes(index));
  const names = files.slice(0, 3).map((file) => file.name).join(", ") + (files.length > 3 ? ", …" : "");
  const uses = step.uses[index].map((use) => (use === "file" && names ? `the file ${names}` : USES[use].text));
  return `${range(tile)}, ${size(tile.end - tile.start)}: ${uses.join("; ")}.${former ? ` Before: ${USES[former].text}.` : ""}`;
}

/** @param {Step} step */
function showMap(step) {
  tileButtons.forEach((button, index) => {
    const [{ start, end }, [use]] = [recording.tiles[index], step.uses[index]];
    const label = end - start >= PAGE_SIZE << 7 ? ` ${size(end - start).replace(/ (.)iB/, "$1")}` : "";
    button.className = `tile ${use}${formerUse(index) ? " changed" : ""}`;
    button.textContent = USES[use].letter + label;
    button.setAttribute("aria-label", describeTile(index));
  });
  const shown = new Set(step.uses.map(([use]) => use));
  const kinds = Object.entries(USES).filter(([use]) => shown.has(use));
  byId("legend").replaceChildren(
    ...kinds.map(([use, { letter, text }]) => make("li", "", make("span", `tile ${use}`, letter), text)),
    make("li", "", make("span", "tile free changed"), "changed in this step"),
    make("li", "", make("span", "tile free followed"), "what you follow"),
  );
  byId("tile-text").textContent = "";

  const top = recording.tiles[recording.tiles.length - 1].end;
  /** @param {Span} span @param {string} className */
  const bar = ({ start, end }, className) => {
    const element = make("span", className);
    Object.assign(element.style, { left: `${(100 * start) / top}%`, width: `${(100 * (end - start)) / top}%` });
    return element;
  };
  byId("scale").replaceChildren(
    ...recording.tiles.flatMap((tile, index) => (step.uses[index][0] === "free" ? [] : bar(tile, step.uses[index][0]))),
    ...recording.zones.filter((zone) => zone.isScratch).map((zone) => bar(zone.span, "scratch")),
  );
}

/** @param {number[] | null} counts */
function showFreeBlocks(counts) {
  if (!counts) {
    byId("free").replaceChildren(make("p", "hint", "No page allocator exists in this step."));
    return;
  }
  const most = Math.max(1, ...recording.steps.flatMap((step) => step.freeBlocks ?? []));
  const columns = counts.map((count, order) => {
    const bar = make("div", "bar");
    bar.style.height = `${(2.4 * Math.log1p(count)) / Math.log1p(most)}rem`;
    const label = count >= 10_000 ? `${Math.round(count / 1000)}k` : String(count);
    const column = make("li", "", make("div", "", label, bar), make("span", "order", String(order)));
    column.setAttribute("aria-label", `order ${order}: ${count}`);
    return column;
  });
  byId("free").replaceChildren(make("ol", "", ...columns));
}

// The bytes.

function buildStructures() {
  recording.structures.forEach(({ title, addr, introduction, fields }, index) => {
    const details = make("details", "", make("summary", "", `${title} `, make("code", "", `at ${hex(addr)}`)),
      make("p", "", introduction), ...fields.map(buildField));
    details.open = index < 2;
    byId("structures").append(details);
  });
  byId("to-bytes").addEventListener("click", () => byId("bytes-title").focus());
}

/** @param {Field} field */
function buildField({ offset, bytes, name, value, meaning, target }) {
  const shown = make("code", "", target === null ? value : makeLink(`${value} →`, () => goTo(target)));
  return make("div", "field", make("code", "", `+${hex(offset)}`), make("code", "", bytes),
    make("span", "", make("b", "", name), " ", shown), make("span", "", meaning));
}

/** Leads to the structure at `addr`, or else to that place on the map. @param {number} addr */
function goTo(addr) {
  const index = recording.structures.findIndex((structure) => structure.addr === addr);
  const details = byId("structures").querySelectorAll("details")[index];
  if (details) {
    details.open = true;
    details.querySelector("summary")?.focus();
    details.querySelector("summary")?.scrollIntoView();
    return;
  }
  followAddress(addr);
  tileButtons[recording.tiles.findIndex(({ start, end }) => start <= addr && addr < end)]?.focus();
}

// The steps.

/** @type {HTMLElement[]} */
const sections = [...document.querySelectorAll("[data-step]")].filter((it) => it instanceof HTMLElement);

/** @param {Step} step */
const labelOf = (step) => sections.find((section) => section.dataset.step === step.id)?.dataset.label ?? "";

function fillInFacts() {
  for (const element of document.querySelectorAll("[data-if]")) {
    if (recording.facts[element.getAttribute("data-if") ?? ""] === null) element.remove();
  }
  for (const element of document.querySelectorAll("[data-fact]")) {
    element.textContent = recording.facts[element.getAttribute("data-fact") ?? ""];
  }
  byId("notes").append(...recording.notes.map((note) => make("p", "note", note)));
}

function buildNavigation() {
  recording.steps.forEach((step, index) => {
    const link = make("a", "", `${index + 1} `, make("span", "label", labelOf(step)));
    link.href = `#${step.id}`;
    byId("steps").append(make("li", "", link));
  });
  addEventListener("hashchange", showStep);
  addEventListener("keydown", (event) => {
    const usesArrows = event.target instanceof Element && event.target.matches("input, select, pre, .tile");
    const direction = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (direction && !usesArrows && !event.altKey && !event.metaKey) {
      const step = recording.steps[stepNumber + direction];
      if (step) location.hash = step.id;
    }
  });
}

/** @param {string} id @param {Step | undefined} step @param {(label: string) => string} text */
function showPagerLink(id, step, text) {
  const link = byId(id);
  link.hidden = !step;
  if (step) {
    link.textContent = text(labelOf(step));
    link.setAttribute("href", `#${step.id}`);
  }
}

/** Shows the step that the page's address names, or else the first. */
function showStep() {
  stepNumber = Math.max(recording.steps.findIndex((step) => `#${step.id}` === location.hash), 0);
  const step = recording.steps[stepNumber];
  for (const section of sections) section.hidden = section.dataset.step !== step.id;
  byId("steps").querySelectorAll("a").forEach((link, index) => {
    link.ariaCurrent = index === stepNumber ? "step" : null;
  });
  showPagerLink("previous", recording.steps[stepNumber - 1], (label) => `← ${label}`);
  showPagerLink("next", recording.steps[stepNumber + 1], (label) => `${label} →`);
  byId("transcript").textContent = step.transcript;
  byId("transcript").hidden = step.transcript === "";
  byId("bytes").hidden = step.id !== "jump";
  showMap(step);
  showFreeBlocks(step.freeBlocks);
  showFollowed();
}

function buildLookup() {
  fileChoice.append(...recording.files.map((file, index) => new Option(file.name, String(index))), new Option("(none)", ""));
  fileChoice.addEventListener("change", followChosenFile);
  for (const input of [addressInput, orderInput]) {
    input.addEventListener("input", () => {
      fileChoice.value = "";
      showFollowed();
    });
  }
  byId("lookup").addEventListener("submit", (event) => event.preventDefault());
  orderInput.value = "0";
}

fillInFacts();
buildNavigation();
buildMap();
buildStructures();
buildLookup();
showStep();
followChosenFile();
