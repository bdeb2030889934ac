// Files by the person in whose folder they lie.
import { html } from "./dom.js";

const LOOSE = "No person's folder";

/** Whoever has the newest file comes first, as the files do. */
export const peopleIn = (files) => [...new Set(files.map(({ person }) => person).filter(Boolean))];

/** A node for each file, and `group(heading, nodes)` for each person once there is one. */
export function byPerson(files, node, group) {
  const people = peopleIn(files);
  if (!people.length) return files.map(node);
  return [...people, ""].flatMap((name) => {
    const own = files.filter(({ person }) => person === name);
    return own.length ? group(name || LOOSE, own.map(node)) : [];
  });
}

const plain = (name) => (name ?? "").trim().normalize().toLowerCase();
export const samePerson = (one, other) => plain(one) === plain(other);

/** Whose model it is, and from which day. */
export const whose = ({ person, date }) =>
  `${person ? `${person}'s model` : "A model of no named person"}, ${date ? `from ${date}` : "undated"}`;

export const modelOptions = (models, chosen) => byPerson(models,
  ({ name, date }) => html("option", { value: name, selected: name === chosen }, date && !name.includes(date) ? `${name} (${date})` : name),
  (label, options) => html("optgroup", { label }, ...options));
