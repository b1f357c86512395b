// Finding, adding and removing clients.

import { get, poolPath, request } from "./api.js";
import { byId, clipped, counted, element, number, say } from "./dom.js";

const SHOWN_MATCHES = 6;
const TYPING_MILLISECONDS = 150;

const placement = ({ channel, period, window }) =>
  `channel ${channel}, every ${counted(period, "slot")}, window ${number(window)}`;

export class Clients {
  #searches = 0;
  #shown = "";
  #pool = null;
  now = null; // This is the shown pool's present, from its latest overview.

  /** `onAdded` gets the pool that a client was added to. */
  constructor(grid, onAdded) {
    this.grid = grid;
    let typing;
    byId("search").oninput = () => {
      clearTimeout(typing);
      typing = setTimeout(() => this.search({ reveal: true }), TYPING_MILLISECONDS);
    };
    byId("add-form").onsubmit = (submit) => {
      submit.preventDefault();
      this.#add(onAdded);
    };
  }

  usePool(pool) {
    this.#pool = byId("add-pool").value = pool;
    this.now = null;
    this.choose("");
  }

  /** On the event clock, an event without a slot would move its pool's clock to today. */
  #dating(pool) {
    return pool === this.#pool && this.now?.clock === "event" ? { slot: this.now.slot } : {};
  }

  choose(client) {
    byId("search").value = client;
    return this.search({ reveal: true });
  }

  /** With `reveal`, the grid turns to the best match. Without it, the list is only brought up to date. */
  async search({ reveal }) {
    const text = byId("search").value;
    const thisSearch = ++this.#searches;
    let found = { total: 0, clients: [] };
    try {
      if (text) found = await get(poolPath(this.#pool, "clients"), { search: text, limit: SHOWN_MATCHES });
    } catch (failure) {
      if (reveal) say("search-result", `Cannot search: ${failure.message}.`, true);
      return;
    }
    if (thisSearch !== this.#searches) return;
    const [best] = found.clients;
    this.grid.chosenClient = best?.client ?? null;
    if (reveal && best) this.grid.showChannel(best.channel);
    // An unchanged list is left alone, so that a button is not replaced while it is being pressed.
    const description = JSON.stringify([text, found]);
    if (description === this.#shown) return;
    this.#shown = description;
    byId("matches").replaceChildren(...found.clients.map((decision) => this.#match(decision)));
    say("search-result", text ? `${counted(found.total, "client")} found.` : "You can also click a cell of the grid.");
  }

  #match(decision) {
    const remove = element("button", "", "Remove");
    remove.onclick = () => this.#remove(decision, remove);
    const detail = element("span", "detail", placement(decision));
    return element("li", "", clipped("span", "name", decision.client), detail, remove);
  }

  async #remove({ pool, client }, button) {
    button.disabled = true;
    try {
      const query = new URLSearchParams(this.#dating(pool));
      const release = await request("DELETE", `${poolPath(pool, "clients", client)}?${query}`);
      await this.search({ reveal: false });
      say("search-result", `Removed ${client} from slot ${release.from_slot} on.`);
    } catch (failure) {
      say("search-result", `Cannot remove ${client}: ${failure.message}.`, true);
      button.disabled = false;
    }
  }

  async #add(onAdded) {
    const [pool, client, window] = ["add-pool", "add-name", "add-window"].map((id) => byId(id).value);
    say("add-result", "Waiting for a worker.");
    try {
      const arrival = { window: window.trim(), ...this.#dating(pool) };
      const decision = await request("PUT", poolPath(pool, "clients", client), arrival);
      say("add-result", `Added ${client}: ${placement(decision)}.`);
      onAdded(pool);
      await this.choose(client);
    } catch (failure) {
      say("add-result", `Cannot add ${client}: ${failure.message}.`, true);
    }
  }
}
