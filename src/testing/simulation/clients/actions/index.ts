import { ARCHIVE_ACTIONS } from './archives.js';
import { ATTRIBUTE_ACTIONS } from './attributes.js';
import { CHURN_ACTIONS } from './churn.js';
import type { Actions } from './common.js';
import { CONTENT_ACTIONS } from './contents.js';
import { DURABILITY_ACTIONS } from './durability.js';
import { NAME_ACTIONS } from './names.js';
import { SHARING_ACTIONS } from './sharing.js';
import { SUBVOLUME_ACTIONS } from './subvolumes.js';

/** What the clients do. To add a way of writing, add a row to one of these. Their order is part of what a seed means. */
export const ACTIONS: Actions = {
  ...CONTENT_ACTIONS,
  ...ATTRIBUTE_ACTIONS,
  ...NAME_ACTIONS,
  ...SHARING_ACTIONS,
  ...CHURN_ACTIONS,
  ...SUBVOLUME_ACTIONS,
  ...ARCHIVE_ACTIONS,
  ...DURABILITY_ACTIONS,
};
