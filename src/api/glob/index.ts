// What is loaded on demand for patterns.
export { nameMatcher } from './pattern.js';
export { Search } from './search.js';
