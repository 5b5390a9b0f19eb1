; A handler for XLA's foreign function interface, which runs a job of members.ll on XLA's threads.

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare void @work(ptr, ptr)
declare i64 @poll_for_interrupt(ptr)

; The structures of jaxlib's xla/ffi/api/c_api.h. Most begin with their size and a pointer to
; extensions.
%list = type {i64, ptr, i64, ptr, ptr}   ; the count, the kinds, and the buffers
%frame = type {i64, ptr, ptr, ptr, i32, %list, %list, [6 x i64], ptr}
%buffer = type {i64, ptr, i32, ptr}      ; the dtype and the data
%extension = type {i64, i32, ptr, ptr}   ; the kind, the next extension, and the metadata
%metadata = type {i64, {i64, ptr, i32, i32}}   ; the version, in two parts
%request = type {i64, ptr, i64, i64, i64}

; A target, as in xla.py: its program or null, how many runs are using that, the size of its arena,
; its width, its counts, how many arrays it takes, and whether threads may share its members.
%target = type {ptr, i64, i64, i64, ptr, i64, i64}

; A run: how many threads have yet to finish, XLA's functions, the future to fulfil, the target, the
; words of the job, and the job's arrays.
%run = type {i64, ptr, ptr, ptr, [$JOB_ARRAYS x i64], [0 x {ptr, i64}]}

@no_memory = private constant $NO_MEMORY_MESSAGE
@interrupted = private constant $INTERRUPTED_MESSAGE
@freed = private constant $FREED_MESSAGE

; Call one of XLA's functions with up to three words. Return its error, and the first of the words
; as the function left it.
define private {ptr, i64} @ask(ptr %api, i64 %offset, i64 %first, i64 %second, i64 %third) {
  %place = alloca %request
  %with_first = insertvalue %request {i64 40, ptr null, i64 0, i64 0, i64 0}, i64 %first, 2
  %with_second = insertvalue %request %with_first, i64 %second, 3
  %whole = insertvalue %request %with_second, i64 %third, 4
  store %request %whole, ptr %place
  %field = getelementptr i8, ptr %api, i64 %offset
  %function = load ptr, ptr %field
  %error = call ptr %function(ptr %place)
  %answered = load %request, ptr %place
  %answer = extractvalue %request %answered, 2
  %with_error = insertvalue {ptr, i64} poison, ptr %error, 0
  %both = insertvalue {ptr, i64} %with_error, i64 %answer, 1
  ret {ptr, i64} %both
}

; Make one of XLA's errors.
define private ptr @error(ptr %api, ptr %text, i64 %code) {
  %message = ptrtoint ptr %text to i64
  %made = call {ptr, i64} @ask(ptr %api, i64 $Error_Create, i64 %message, i64 %code, i64 0)
  %error = extractvalue {ptr, i64} %made, 0
  ret ptr %error
}

; Tell whether XLA did what was asked of it. An error is destroyed.
define private i1 @succeeded(ptr %api, {ptr, i64} %answer) {
  %error = extractvalue {ptr, i64} %answer, 0
  %none = icmp eq ptr %error, null
  br i1 %none, label %done, label %destroy
destroy:
  %word = ptrtoint ptr %error to i64
  call {ptr, i64} @ask(ptr %api, i64 $Error_Destroy, i64 %word, i64 0, i64 0)
  br label %done
done:
  ret i1 %none
}

; Count one run fewer as using a target's program.
define private void @let_go(ptr %target) {
  %users_field = getelementptr %target, ptr %target, i64 0, i32 1
  atomicrmw sub ptr %users_field, i64 1 seq_cst
  ret void
}

; Take the program from a target, and return how many runs are still using it.
define i64 @retire(ptr %target) {
  store atomic ptr null, ptr %target seq_cst, align 8
  %users_field = getelementptr %target, ptr %target, i64 0, i32 1
  %users = load atomic i64, ptr %users_field seq_cst, align 8
  ret i64 %users
}

; Do one thread's share of a run. The last thread to finish tells XLA.
define private void @task(ptr %run) {
  %job = getelementptr %run, ptr %run, i64 0, i32 4
  call void @work(ptr %job, ptr null)
  %left = atomicrmw sub ptr %run, i64 1 acq_rel
  %is_last = icmp eq i64 %left, 1
  br i1 %is_last, label %report, label %done
report:
  %api_field = getelementptr %run, ptr %run, i64 0, i32 1
  %future_field = getelementptr %run, ptr %run, i64 0, i32 2
  %api = load ptr, ptr %api_field
  %future = load i64, ptr %future_field
  %reason = load i64, ptr %job
  %target_field = getelementptr %run, ptr %run, i64 0, i32 3
  %target = load ptr, ptr %target_field
  call void @let_go(ptr %target)
  call void @free(ptr %run)
  %stopped = icmp ne i64 %reason, 0
  %is_awaited = icmp ne i64 %reason, $ABANDONED
  %fails = and i1 %stopped, %is_awaited
  br i1 %fails, label %fail, label %succeed
fail:
  %is_interrupt = icmp eq i64 %reason, $INTERRUPT
  %text = select i1 %is_interrupt, ptr @interrupted, ptr @no_memory
  %code = select i1 %is_interrupt, i64 $CANCELLED, i64 $RESOURCE_EXHAUSTED
  %error = call ptr @error(ptr %api, ptr %text, i64 %code)
  %word = ptrtoint ptr %error to i64
  call {ptr, i64} @ask(ptr %api, i64 $Future_SetError, i64 %future, i64 %word, i64 0)
  br label %done
succeed:
  call {ptr, i64} @ask(ptr %api, i64 $Future_SetAvailable, i64 %future, i64 0, i64 0)
  br label %done
done:
  ret void
}

; Return the data of a buffer, counting the operands and then the results.
define private ptr @data(ptr %frame, i64 %position) {
  %count_field = getelementptr %frame, ptr %frame, i64 0, i32 5, i32 2
  %operands_field = getelementptr %frame, ptr %frame, i64 0, i32 5, i32 4
  %results_field = getelementptr %frame, ptr %frame, i64 0, i32 6, i32 4
  %count = load i64, ptr %count_field
  %is_operand = icmp slt i64 %position, %count
  %beyond = sub i64 %position, %count
  %index = select i1 %is_operand, i64 %position, i64 %beyond
  %list_field = select i1 %is_operand, ptr %operands_field, ptr %results_field
  %list = load ptr, ptr %list_field
  %buffer_field = getelementptr ptr, ptr %list, i64 %index
  %buffer = load ptr, ptr %buffer_field
  %data_field = getelementptr %buffer, ptr %buffer, i64 0, i32 3
  %data = load ptr, ptr %data_field
  ret ptr %data
}

; Answer a call from XLA, and return null or an error. XLA first asks for our version of its
; interface. In a real call, the first operand holds the number of members and a flag for each array.
define ptr @handle(ptr %frame, ptr %target) {
start:
  %pool_size = alloca i64
  %extension_field = getelementptr %frame, ptr %frame, i64 0, i32 1
  %extension = load ptr, ptr %extension_field
  %is_extended = icmp ne ptr %extension, null
  br i1 %is_extended, label %look, label %claim
look:
  %kind_field = getelementptr %extension, ptr %extension, i64 0, i32 1
  %kind = load i32, ptr %kind_field
  %wants_metadata = icmp eq i32 %kind, 1
  br i1 %wants_metadata, label %describe, label %claim
describe:
  %metadata_field = getelementptr %extension, ptr %extension, i64 0, i32 3
  %metadata = load ptr, ptr %metadata_field
  %version = getelementptr %metadata, ptr %metadata, i64 0, i32 1
  store {i64, ptr, i32, i32} {i64 24, ptr null, i32 $MAJOR, i32 $MINOR}, ptr %version
  ret ptr null
claim:
  %api_field = getelementptr %frame, ptr %frame, i64 0, i32 2
  %context_field = getelementptr %frame, ptr %frame, i64 0, i32 3
  %api = load ptr, ptr %api_field
  %context = load i64, ptr %context_field
  %users_field = getelementptr %target, ptr %target, i64 0, i32 1
  atomicrmw add ptr %users_field, i64 1 seq_cst
  %program = load atomic ptr, ptr %target seq_cst, align 8
  %is_freed = icmp eq ptr %program, null
  br i1 %is_freed, label %refuse, label %allocate
refuse:
  call void @let_go(ptr %target)
  %refusal = call ptr @error(ptr %api, ptr @freed, i64 $FAILED_PRECONDITION)
  ret ptr %refusal
allocate:
  %fields = load %target, ptr %target
  %arena_bytes = extractvalue %target %fields, 2
  %width = extractvalue %target %fields, 3
  %counts = extractvalue %target %fields, 4
  %arrays = extractvalue %target %fields, 5
  %threaded_word = extractvalue %target %fields, 6
  %is_threaded = icmp ne i64 %threaded_word, 0
  %run_end = getelementptr %run, ptr null, i64 0, i32 5, i64 %arrays
  %run_bytes = ptrtoint ptr %run_end to i64
  %run = call ptr @calloc(i64 %run_bytes, i64 1)
  %failed = icmp eq ptr %run, null
  br i1 %failed, label %fail, label %fill
fail:
  call void @let_go(ptr %target)
  %error = call ptr @error(ptr %api, ptr @no_memory, i64 $RESOURCE_EXHAUSTED)
  ret ptr %error
fill:
  %flags = call ptr @data(ptr %frame, i64 0)
  %short_count = load i32, ptr %flags
  %count = zext i32 %short_count to i64
  %count_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_MEMBERS
  %program_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_PROGRAM
  %bytes_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_ARENA_BYTES
  %width_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_WIDTH
  %counts_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_COUNTS
  %poll_field = getelementptr %run, ptr %run, i64 0, i32 4, i64 $JOB_POLL
  %own_target = getelementptr %run, ptr %run, i64 0, i32 3
  store ptr %counts, ptr %counts_field
  store ptr @poll_for_interrupt, ptr %poll_field
  store ptr %target, ptr %own_target
  store i64 %width, ptr %width_field
  store i64 %count, ptr %count_field
  store ptr %program, ptr %program_field
  store i64 %arena_bytes, ptr %bytes_field
  br label %array
array:
  %k = phi i64 [0, %fill], [%position, %array]
  %position = add i64 %k, 1
  %data = call ptr @data(ptr %frame, i64 %position)
  %flag_place = getelementptr i32, ptr %flags, i64 %position
  %short_flag = load i32, ptr %flag_place
  %flag = zext i32 %short_flag to i64
  %data_field = getelementptr %run, ptr %run, i64 0, i32 5, i64 %k, i32 0
  %flag_field = getelementptr %run, ptr %run, i64 0, i32 5, i64 %k, i32 1
  store ptr %data, ptr %data_field
  store i64 %flag, ptr %flag_field
  %more_arrays = icmp slt i64 %position, %arrays
  br i1 %more_arrays, label %array, label %promise
promise:
  %made = call {ptr, i64} @ask(ptr %api, i64 $Future_Create, i64 0, i64 0, i64 0)
  %future = extractvalue {ptr, i64} %made, 1
  %future_field = getelementptr %frame, ptr %frame, i64 0, i32 8
  %own_api = getelementptr %run, ptr %run, i64 0, i32 1
  %own_future = getelementptr %run, ptr %run, i64 0, i32 2
  store i64 %future, ptr %future_field
  store i64 %future, ptr %own_future
  store ptr %api, ptr %own_api
  store i64 1, ptr %run
  store i64 1, ptr %pool_size
  %are_several = icmp sgt i64 %count, %width
  %shares = and i1 %are_several, %is_threaded
  br i1 %shares, label %measure, label %own_share
measure:
  %size_word = ptrtoint ptr %pool_size to i64
  %sized = call {ptr, i64} @ask(ptr %api, i64 $ThreadPool_NumThreads, i64 %context, i64 %size_word, i64 0)
  call i1 @succeeded(ptr %api, {ptr, i64} %sized)
  %threads = load i64, ptr %pool_size
  br label %hire
hire:
  %hired = phi i64 [1, %measure], [%one_more, %schedule]
  %has_thread = icmp slt i64 %hired, %threads
  %taken = mul i64 %hired, %width
  %has_member = icmp slt i64 %taken, %count
  %hires = and i1 %has_thread, %has_member
  br i1 %hires, label %schedule, label %own_share
schedule:
  atomicrmw add ptr %run, i64 1 monotonic
  %task_word = ptrtoint ptr @task to i64
  %run_word = ptrtoint ptr %run to i64
  %scheduled = call {ptr, i64} @ask(ptr %api, i64 $ThreadPool_Schedule, i64 %context, i64 %task_word, i64 %run_word)
  %is_scheduled = call i1 @succeeded(ptr %api, {ptr, i64} %scheduled)
  %one_more = add i64 %hired, 1
  br i1 %is_scheduled, label %hire, label %dismiss
dismiss:
  atomicrmw sub ptr %run, i64 1 monotonic
  br label %own_share
own_share:
  call void @task(ptr %run)
  ret ptr null
}
