#pragma once

#include "common/base/scoped.h"
