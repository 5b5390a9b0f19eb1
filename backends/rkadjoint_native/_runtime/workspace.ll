; Memory for a program's temporaries. It is kept between runs, since fresh pages are slow to touch.

declare ptr @malloc(i64)
declare void @free(ptr)
declare void @ask_for_huge_pages(ptr, i64)

; The blocks that are kept, or nulls. A block begins with its size.
@spares = private global [$SPARES x ptr] zeroinitializer

; Return a block of at least %bytes, or null. Spares that turn out too small are freed.
define ptr @borrow(i64 %bytes) {
start:
  br label %look
look:
  %k = phi i64 [0, %start], [%following, %next]
  %place = getelementptr ptr, ptr @spares, i64 %k
  %spare = atomicrmw xchg ptr %place, ptr null acq_rel
  %none = icmp eq ptr %spare, null
  br i1 %none, label %next, label %measure
measure:
  %size = load i64, ptr %spare
  %fits = icmp uge i64 %size, %bytes
  br i1 %fits, label %found, label %next
found:
  ret ptr %spare
next:
  call void @free(ptr %spare)
  %following = add i64 %k, 1
  %more = icmp ult i64 %following, $SPARES
  br i1 %more, label %look, label %allocate
allocate:
  %block = call ptr @malloc(i64 %bytes)
  %failed = icmp eq ptr %block, null
  br i1 %failed, label %done, label %prepare
prepare:
  call void @ask_for_huge_pages(ptr %block, i64 %bytes)
  store i64 %bytes, ptr %block
  br label %done
done:
  ret ptr %block
}

; Keep a block as a spare, or free it if it is too large or there are enough spares.
define void @give_back(ptr %block) {
start:
  %size = load i64, ptr %block
  %small = icmp ule i64 %size, $LARGEST_SPARE
  br i1 %small, label %look, label %discard
look:
  %k = phi i64 [0, %start], [%following, %next]
  %place = getelementptr ptr, ptr @spares, i64 %k
  %outcome = cmpxchg ptr %place, ptr null, ptr %block acq_rel monotonic
  %kept = extractvalue {ptr, i1} %outcome, 1
  br i1 %kept, label %done, label %next
next:
  %following = add i64 %k, 1
  %more = icmp ult i64 %following, $SPARES
  br i1 %more, label %look, label %discard
discard:
  call void @free(ptr %block)
  br label %done
done:
  ret void
}
