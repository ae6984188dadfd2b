// The page's text box is the problem: a request takes the text along, and an answer says which text it is for.

const TYPING_PAUSE_MILLISECONDS = 150;
const PLACE_OF_MISTAKE = { solve: "problem", add: "live", remove: "live", generate: "random", show: "random" };

const uniqueKey = () => crypto.getRandomValues(new Uint32Array(2)).join("-");

class Page {
  constructor(model, root) {
    this.given = model.get("_page");
    this.root = root;
    root.innerHTML = this.given.html;
    this.text = this.part("text");
    this.list = this.part("list");
    this.pending = null; // a request that Python has neither accepted nor refused
    this.shown = null; // the request whose answer is on show
    this.typed = null; // the user's own text, while a random problem has its place
    this.generated = null;
    this.isSilent = false;
    // Under Voilà each reload makes a new widget. A notebook keeps its widget, and a new one starts afresh.
    this.storageKey = `polysa-workbench:${document.body.dataset.voila ? this.given.text : this.given.identity}`;
    this.addFields();
    this.load();
    this.listen();
    this.connection = new Connection(model, {
      receive: (message, buffers) => this.receive(message, buffers),
      isWorking: () => this.isWorking,
      showSilence: (isSilent) => {
        this.isSilent = isSilent;
        this.refresh();
      },
    });
    this.connection.tell({ type: "opened" });
    this.askForList();
    this.refresh();
  }

  part(name) {
    return this.root.querySelector(`.polysa-${name}`);
  }

  get isWorking() {
    return Boolean(this.pending || this.shown?.doing);
  }

  get fields() {
    return Object.fromEntries(this.inputs.map((input) => [input.name, input.value]));
  }

  addFields() {
    this.part("method").append(...this.given.methods.map((name) => new Option(name)));
    for (const [group, fields] of Object.entries(this.given.fields)) {
      for (const [name, value] of fields) {
        const label = this.part(`${group}-fields`).appendChild(document.createElement("label"));
        label.append(name, Object.assign(document.createElement("input"), { name, value, autocomplete: "off" }));
      }
    }
    this.inputs = [...this.root.querySelectorAll("label > [name]")];
  }

  load() {
    let kept = {};
    try {
      kept = JSON.parse(sessionStorage.getItem(this.storageKey)) ?? {};
    } catch {
      // The browser allows no storage.
    }
    this.text.value = kept.text ?? this.given.text;
    this.typed = kept.typed ?? null;
    this.generated = kept.isGenerated ? this.text.value : null;
    this.part("addition").value = kept.addition ?? "";
    this.part("random").open = kept.isRandomOpen ?? false;
    for (const input of this.inputs) input.value = kept.fields?.[input.name] ?? input.value;
  }

  save() {
    const { typed, fields } = this;
    const text = this.text.value;
    const rest = { addition: this.part("addition").value, isRandomOpen: this.part("random").open };
    try {
      sessionStorage.removeItem(this.storageKey); // if the text does not fit, no older one may come back
      sessionStorage.setItem(
        this.storageKey,
        JSON.stringify({ text, typed, fields, isGenerated: text === this.generated, ...rest }),
      );
    } catch {
      // The browser allows no storage, or not so much.
    }
  }

  listen() {
    for (const form of this.root.querySelectorAll("form")) {
      form.onsubmit = (event) => {
        event.preventDefault();
        this.request(form.dataset.action);
      };
      form.onkeydown = (event) => event.stopPropagation(); // a notebook would take Enter and undo for itself
    }
    this.part("stop").onclick = () => this.stop();
    this.part("back").onclick = () => {
      const typed = this.typed;
      this.typed = null;
      this.setText(typed);
    };
    this.part("random").ontoggle = () => this.save();
    this.part("random-fields").oninput = () => emptyPanel(this.part("batch"));
    this.text.oninput = () => {
      clearTimeout(this.typingTimer);
      this.typingTimer = setTimeout(() => this.askForList(), TYPING_PAUSE_MILLISECONDS);
    };
    this.root.oninput = () => {
      this.save();
      this.refresh();
    };
  }

  setText(text) {
    this.text.value = text;
    this.list.selectedIndex = -1;
    this.askForList();
    this.save();
    this.refresh();
  }

  askForList() {
    const text = this.text.value;
    this.edit = uniqueKey();
    this.connection.ask({ type: "list", edit: this.edit, text: text.length > this.given.maxCharacters ? "" : text });
  }

  showList({ rows, earlier }) {
    const chosen = this.list.value;
    const options = rows.map((row) => new Option(`line ${row[0]}: ${row[1]}`, JSON.stringify(row)));
    const more = Object.assign(new Option(`… ${earlier.toLocaleString("en")} more in the text box`), { disabled: true });
    this.list.replaceChildren(...(earlier ? [more] : []), ...options);
    const selected = options.find((option) => option.value === chosen) ?? options.at(-1);
    if (selected) selected.selected = true;
  }

  showMistake(action, message) {
    for (const place of this.root.querySelectorAll(".polysa-mistake")) place.textContent = "";
    this.part(`${PLACE_OF_MISTAKE[action]}-mistake`).textContent = message;
  }

  request(action) {
    const most = this.given.maxCharacters;
    const text = PLACE_OF_MISTAKE[action] === "random" ? "" : this.text.value;
    if (text.length > most) {
      return this.showMistake(action, `the text box takes ${most.toLocaleString("en")} characters: use \`polysa solve\``);
    }
    this.showMistake(action, "");
    const addition = this.part("addition").value;
    this.pending = { key: uniqueKey(), action, addition, before: this.text.value };
    const removal = this.list.value ? JSON.parse(this.list.value) : null;
    this.connection.ask({ type: "request", request: this.pending.key, action, text, addition, removal, fields: this.fields });
    this.refresh();
  }

  // Stopping takes effect here at once, so that an answer which is already on its way does not appear.
  stop() {
    this.connection.tell({ type: "stop" });
    if (this.pending) this.showMistake(this.pending.action, "Stopped while reading the problem.");
    if (this.shown?.doing) Object.assign(this.shown, { ending: `Stopped while ${this.shown.doing}.`, doing: null });
    this.pending = null;
    this.refresh();
  }

  accept(key, text) {
    const { action, addition, before } = this.pending;
    this.pending = null;
    this.shown = { key, text, doing: "solving", ending: "", hasVerdict: false };
    for (const panel of this.part("answer").children) emptyPanel(panel);
    if (action === "solve" || this.text.value !== before) return; // what was typed meanwhile stays
    if (action === "add" && this.part("addition").value === addition) this.part("addition").value = "";
    if (action === "generate") {
      emptyPanel(this.part("batch"));
      this.part("shown-fields").querySelector("input").value = "1";
    }
    if (PLACE_OF_MISTAKE[action] === "random") {
      if (this.text.value !== this.generated) this.typed = this.text.value;
      this.generated = text;
    }
    this.setText(text);
    if (action === "add") this.text.scrollTop = this.text.scrollHeight;
  }

  // Messages about any other request are late, and are dropped.
  receive(message, buffers) {
    const { type, request } = message;
    if (type === "plotly") receivePlotly(buffers[0]);
    else if (type === "list" && message.edit === this.edit) this.showList(message);
    else if (type === "restored" && !this.pending && !this.shown) {
      this.pending = { key: request, action: "solve" };
      for (const earlier of message.messages) this.receive(earlier);
      if (this.text.value === this.given.text) this.setText(this.shown.text); // a new tab has stored nothing
    } else if (this.pending && request === this.pending.key) {
      if (type === "accepted") this.accept(request, message.text);
      else if (type === "refused") {
        this.showMistake(this.pending.action, message.message);
        this.pending = null;
      }
    } else if (this.shown?.doing && request === this.shown.key) {
      if (type === "step") this.shown.doing = message.doing;
      else if (type === "ended") Object.assign(this.shown, { ending: message.message, doing: null });
      else if (type === "panel") this.showPanel(message);
    }
    this.refresh();
  }

  showPanel(message) {
    this.shown.hasVerdict ||= message.name === "verdict";
    if (message.figure && !plotly.hasArrived && !this.hasAskedForPlotly) {
      this.hasAskedForPlotly = true;
      this.connection.ask({ type: "plotly" });
    }
    fillPanel(this.part(message.name), message);
  }

  refresh() {
    const { pending, shown, isWorking } = this;
    const isStale = Boolean(shown && shown.text !== this.text.value);
    const doing = pending ? "reading the problem" : shown?.doing;
    const status = doing ? `${doing[0].toUpperCase()}${doing.slice(1)}…` : (shown?.ending ?? "Press Solve.");
    this.part("status").textContent = doing && this.isSilent ? "" : status;
    this.part("silence").hidden = !this.isSilent;
    this.part("stale").hidden = !isStale || !shown.hasVerdict;
    this.part("answer").classList.toggle("polysa-faded", isStale);
    this.part("outputs").setAttribute("aria-busy", isWorking);
    this.part("stop").disabled = !isWorking;
    this.part("back").hidden = this.typed === null;
    this.part("browse").hidden = !(Number(this.fields.Problems) > 1);
    // A refused change must not cost the verdict that is being sought.
    const isSolving = Boolean(pending || (shown?.doing && !shown.hasVerdict));
    for (const name of ["add", "remove"]) this.part(name).disabled = isSolving;
  }

  close() {
    clearTimeout(this.typingTimer);
    this.connection.close();
    for (const panel of this.part("answer").children) emptyPanel(panel);
  }
}

export default {
  render({ model, el }) {
    const page = new Page(model, el);
    return () => page.close();
  },
};
