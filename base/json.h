/* Small additions to jansson. */
#ifndef BASE_JSON_H
#define BASE_JSON_H

#include <jansson.h>

#include "base/util.h"

/* Declares item, and its position as index_<item>. A NULL array is empty. */
#define for_each_item(item, array)                                                                 \
	for (size_t index_##item = 0, more_ = 1; more_; more_ = 0)                                 \
		for (json_t * (item); ((item) = json_array_get(array, index_##item));              \
		     index_##item++)

#endif
