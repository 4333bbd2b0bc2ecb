#pragma once

#include "common/base/json.h"
